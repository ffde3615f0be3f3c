import numpy as np
import pytest
from qiskit.circuit.library import CXGate, SXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from qiskit_optdetect import OptDetectError
from qiskit_optdetect.devices import noise
from qiskit_optdetect.devices.device import Device
from tests.execution.test_verification import strong_noise
from tests.reference import solve


def test_a_noise_model_that_has_changed_inside_is_refused_clearly():
    model = strong_noise()
    backend = AerSimulator(noise_model=model)
    result = solve(["0", "r"])
    pubs = result.verification_pubs(10, backend=backend)
    assert pubs[0][0].metadata["optdetect_verification"]["run"]["noisy"] is not None

    class Renamed(type(model)):
        def is_ideal(self):
            return False

    model.__class__ = Renamed
    model.renamed_errors = vars(model).pop("_local_readout_errors")
    with pytest.raises(OptDetectError, match="NoiseModel without _local_readout_errors"):
        result.verification_pubs(10, backend=backend)


def test_the_errors_of_a_calibration_are_those_of_aers_model():
    backend = GenericBackendV2(3, basis_gates=["cx", "rz", "sx", "x", "id"], seed=4)
    device = Device.read(backend)
    ours = noise.of_device(device, [0, 1, 2])
    theirs = noise.of_model(NoiseModel.from_backend(backend), device)
    for gate, qubits in [(SXGate(), [1]), (CXGate(), [0, 2]), (CXGate(), [2, 0])]:
        error = ours.superoperator(gate, qubits)
        assert np.abs(error - np.eye(len(error))).max() > 1e-5
        np.testing.assert_allclose(error, theirs.superoperator(gate, qubits), atol=1e-12)
