import pytest
from qiskit_aer import AerSimulator

from qiskit_optdetect import OptDetectError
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
