"""Aer's errors as matrices. Only here are the private tables of its `NoiseModel` read.

A model has no public way to look an error up, short of serialising all of them, which takes seconds
for a large device.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.quantum_info import SuperOp

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import OptDetectError

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel, QuantumError

# These instructions are fully described by their name and parameters, so their matrices can be
# reused.
_NAMED_ERRORS = {"id", "x", "y", "z", "pauli", "reset", "kraus", "unitary"}


class ModelTables:
    """What a `NoiseModel` holds."""

    def __init__(self, model: "NoiseModel") -> None:
        self._gate_errors = _private(model, "_default_quantum_errors")
        self._local_gate_errors = _private(model, "_local_quantum_errors")
        self._readout_error = _private(model, "_default_readout_error")
        self._local_readout_errors = _private(model, "_local_readout_errors")
        passes = _private(model, "_custom_noise_passes")
        self._relaxation = next(filter(_relaxes_in_delays, passes), None)
        #: Whether it has no transpiler pass that adds errors of an unknown kind.
        self.is_complete = len(passes) == (self._relaxation is not None)

    def error(self, name: str, qubits: tuple[int, ...]) -> Array | None:
        """The superoperator that follows an instruction with that name or label, if any does."""
        error = self._local_gate_errors.get(name, {}).get(qubits, self._gate_errors.get(name))
        return None if error is None else as_superoperator(error)

    def readout(self, qubit: int) -> Array:
        """The chance of each recorded value of a qubit (column), given its true value (row)."""
        error = self._local_readout_errors.get((qubit,), self._readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities)

    def relaxation(self, qubit: int) -> tuple[float, float, float]:
        """T1, T2, and the population of 1 to which the qubit relaxes in a delay."""
        if self._relaxation is None:
            return np.inf, np.inf, 0.0
        t1, t2, excited = (_private(self._relaxation, name) for name in ("_t1s", "_t2s", "_p1s"))
        return t1[qubit], t2[qubit], excited[qubit]

    @property
    def time_step(self) -> float | None:
        """The seconds that it takes a delay's `dt` to be."""
        return getattr(self._relaxation, "_dt", None)


def as_superoperator(error: "QuantumError") -> Array:
    """The matrix of an Aer error. Unlike Aer, this converts a recurring instruction only once."""
    if not hasattr(error, "circuits"):  # A `PauliError` or a `PauliLindbladError`.
        return np.asarray(error.to_quantumchannel().data)
    converted: dict[tuple[object, ...], Array] = {}
    total = np.zeros((4**error.num_qubits,) * 2, complex)
    for circuit, probability in zip(error.circuits, error.probabilities):
        product = np.eye(len(total))
        for item in circuit.data:
            places = [circuit.find_bit(qubit).index for qubit in item.qubits]
            key = item.name, *places, np.array(item.params).tobytes()
            if key not in converted or item.name not in _NAMED_ERRORS:
                alone = QuantumCircuit(error.num_qubits)
                alone.append(item.operation, places)
                converted[key] = SuperOp(alone).data
            product = converted[key] @ product
        total += probability * product
    return total


def _relaxes_in_delays(noise_pass: object) -> bool:
    from qiskit_aer.noise import RelaxationNoisePass

    return isinstance(noise_pass, RelaxationNoisePass) and _private(noise_pass, "_ops") == (Delay,)


def _private(owner: object, name: str) -> Any:
    if not hasattr(owner, name):
        raise OptDetectError(
            f"This version of Aer keeps a NoiseModel without {name}, so its noise "
            "cannot be predicted. Upgrade qiskit-optdetect, or install 'qiskit-aer<0.19'."
        )
    return getattr(owner, name)
