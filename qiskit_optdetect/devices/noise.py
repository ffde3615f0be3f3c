"""A backend's noise on the qubits in use, as Aer would apply it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import InstructionProperties, Target

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import vendors
from qiskit_optdetect.devices.device import Device
from qiskit_optdetect.exceptions import OptDetectError

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel, QuantumError

# Their name and parameters say all about them.
_NAMED_ERRORS = {"id", "x", "y", "z", "pauli", "reset", "kraus", "unitary"}


class Noise(ABC):
    """The error of each instruction, and of each readout."""

    def __init__(self) -> None:
        self._superoperators: dict[tuple[str, tuple[int, ...]], Array | None] = {}

    def superoperator(self, operation: Instruction, qubits: list[int]) -> Array | None:
        """The error of that instruction on those physical qubits, if it has one."""
        # For Aer a label replaces the name, also if the model has no error for that label.
        key = operation.label or operation.name, tuple(qubits)
        if key not in self._superoperators:
            error = self._error(*key)
            self._superoperators[key] = None if error is None else _as_superoperator(error)
        return self._superoperators[key]

    @property
    @abstractmethod
    def acts_on_delays(self) -> bool:
        """Whether a `delay` has an error, which only Aer itself applies."""

    @abstractmethod
    def readout(self, qubit: int) -> Array:
        """The probabilities, as true value by recorded value."""

    @abstractmethod
    def _error(self, name: str, qubits: tuple[int, ...]) -> "QuantumError | None": ...


class _ModelNoise(Noise):
    """Looks errors up in Aer's `NoiseModel`.

    A model has no public way to do that, short of serialising all its errors, which takes seconds
    for a large device. So this class, and no other, reads its private tables.
    """

    def __init__(self, model: "NoiseModel") -> None:
        super().__init__()
        self._gate_errors = _table(model, "_default_quantum_errors")
        self._local_gate_errors = _table(model, "_local_quantum_errors")
        self._readout_error = _table(model, "_default_readout_error")
        self._local_readout_errors = _table(model, "_local_readout_errors")
        self._has_passes = bool(_table(model, "_custom_noise_passes"))

    @property
    def acts_on_delays(self) -> bool:
        return self._has_passes or "delay" in {*self._gate_errors, *self._local_gate_errors}

    def readout(self, qubit: int) -> Array:
        error = self._local_readout_errors.get((qubit,), self._readout_error)
        return np.eye(2) if error is None else np.asarray(error.probabilities)

    def _error(self, name: str, qubits: tuple[int, ...]) -> "QuantumError | None":
        return self._local_gate_errors.get(name, {}).get(qubits, self._gate_errors.get(name))


class _CalibratedNoise(Noise):
    """Aer's model of a calibration. Each error is made when it is needed, for all take seconds."""

    def __init__(self, target: Target, properties: object, qubits: list[int]) -> None:
        super().__init__()
        self._target = target
        self._properties = properties
        self._qubits = qubits
        times = target.qubit_properties
        self._relaxes = times is not None and all(times[qubit] for qubit in qubits)

    @property
    def acts_on_delays(self) -> bool:
        return self._relaxes

    @property
    def is_ideal(self) -> bool:
        used = set(self._qubits)
        return not any(
            known.error or (self._relaxes and known.duration and self._error(name, where))
            for name in self._target.operation_names
            for where, known in self._target[name].items()
            if known and where and used.issuperset(where)
        )

    def readout(self, qubit: int) -> Array:
        return self._readouts.get(qubit, np.eye(2))

    @cached_property
    def _readouts(self) -> dict[int, Array]:
        from qiskit_aer.noise.device import basic_device_readout_errors

        part = self._part("measure", [(qubit,) for qubit in self._qubits])
        if not any(readout.error for readout in part.get("measure", {}).values()):
            return {}
        source = {"target": part} if self._properties is None else {"properties": self._properties}
        errors = basic_device_readout_errors(**source)
        return {where[0]: np.asarray(error.probabilities) for where, error in errors}

    def _error(self, name: str, qubits: tuple[int, ...]) -> "QuantumError | None":
        from qiskit_aer.noise.device import basic_device_gate_errors

        part = self._part(name, [qubits])
        errors = basic_device_gate_errors(target=part, thermal_relaxation=self._relaxes)
        return next((error for _, _, error in errors if not error.ideal()), None)

    def _part(self, name: str, places: list[tuple[int, ...]]) -> Target:
        """A target that has only that instruction, and only in those places."""
        target = self._target
        part = Target(num_qubits=target.num_qubits, qubit_properties=target.qubit_properties)
        calibrated = target.get(name, {})
        # What was not calibrated is modelled as flawless; Aer cannot take None.
        used = {
            where: InstructionProperties(known.duration or 0.0, known.error or 0.0)
            for where, known in zip(places, map(calibrated.get, places))
            if known
        }
        if used:
            part.add_instruction(target.operation_from_name(name), used, name=name)
        return part


def _as_superoperator(error: "QuantumError") -> Array:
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


def _table(model: "NoiseModel", name: str) -> Any:
    if not hasattr(model, name):
        raise OptDetectError(
            f"This version of Aer keeps a NoiseModel without {name}, so its noise cannot be "
            "predicted. Upgrade qiskit-optdetect, or install 'qiskit-aer<0.19'."
        )
    return getattr(model, name)


def of_model(model: "NoiseModel | None") -> Noise | None:
    """The noise of an Aer model; None if there is no model, or it is ideal."""
    return None if model is None or model.is_ideal() else _ModelNoise(model)


def of_device(device: Device, qubits: list[int], *, from_target: bool = False) -> Noise | None:
    """The noise that `device` runs with, or else Aer's model of its calibration on `qubits`.

    An IBM backend's properties tell the two readout errors of a qubit apart. `from_target` uses
    their mean instead, as `NoiseModel.from_backend` does.
    """
    backend = device.backend
    model: Any = device.option("noise_model")
    if vendors.is_aer(backend) or (model is not None and not from_target):
        return of_model(model)
    has_details = hasattr(backend, "properties") and not from_target
    noise = _CalibratedNoise(device.target, backend.properties() if has_details else None, qubits)
    return None if noise.is_ideal else noise
