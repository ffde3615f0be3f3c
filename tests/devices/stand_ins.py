"""Small backends with the traits of other vendors' own, and one that hides its noise."""

import numpy as np
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, RZZGate, UGate
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error


def awkward_noise(depolarising=0.03, zz=0.12, misreading=(0.02, 0.07)):
    """Depolarising and coherent ZZ errors on each CX, and lopsided readout."""
    model = NoiseModel(basis_gates=["u", "cx"])
    twist = coherent_unitary_error(RZZGate(zz).to_matrix())
    model.add_all_qubit_quantum_error(depolarizing_error(depolarising, 2).compose(twist), "cx")
    up, down = misreading
    model.add_all_qubit_readout_error([[1 - up, up], [down, 1 - down]])
    return model


class Secretive(BackendV2):
    """Promises no more than a `BackendV2` must. It keeps each job's circuits and shots."""

    def __init__(self, model=None, num_qubits=8, seed=0):
        super().__init__(name="secretive")
        self._model, self._rng, self.jobs = model, np.random.default_rng(seed), []
        self._target = Target(num_qubits=num_qubits)
        for gate in (UGate(*map(Parameter, "abc")), CXGate(), Measure()):
            self._target.add_instruction(gate)

    @property
    def target(self):
        return self._target

    @property
    def max_circuits(self):
        return None

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def run(self, run_input, shots):
        self.jobs.append((run_input, shots))
        method = "matrix_product_state" if run_input[0].num_qubits > 8 else "automatic"
        aer = AerSimulator(noise_model=self._model, method=method)
        return aer.run(run_input, shots=shots, seed_simulator=int(self._rng.integers(2**31)))


def told(model):
    """The same device, with its noise in the open."""
    return AerSimulator(noise_model=model, basis_gates=["u", "cx"])


def true_success(result, circuit, model):
    """What any circuit of `result` achieves under `model`, computed and not counted."""
    plain = circuit.copy()
    plain.metadata = {k: v for k, v in circuit.metadata.items() if not k.startswith("measured")}
    return result.verify(1, backend=told(model), circuit=plain).noisy
