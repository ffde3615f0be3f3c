"""A backend's noise on the qubits in use: in its gates, in its readout, and while qubits wait.

The same calibration data give two slightly different noise models. `of_device` gives our best model
of the device itself. `of_simulation` gives the model that Aer applies when a sampler or a fake
backend simulates that device.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import CXGate, CZGate, ECRGate, IGate
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import InstructionProperties

from qiskit_optdetect.core import instructions, tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.core.simulation import Step
from qiskit_optdetect.devices import aer_errors, timing, vendors
from qiskit_optdetect.devices.device import Device

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel


class Noise(ABC):
    """The error of each instruction, of each wait and of each readout."""

    #: Whether all of it is known to this class. If not, only the backend can apply it.
    is_complete = True
    #: Whether measurements are twirled, so that 0 and 1 are misread equally often.
    is_twirled = False
    _source = "the calibration"

    def __init__(self, device: Device, counts_gaps: bool) -> None:
        self._device = device
        #: Whether qubits decay in the gaps between their instructions, and not only in delays.
        self.counts_gaps = counts_gaps and device.has_durations
        self._superoperators: dict[tuple[str, tuple[int, ...]], Array | None] = {}

    @property
    def description(self) -> str:
        """What a prediction with this noise assumes."""
        waits = "with" if self.counts_gaps else "without"
        return f"{self._source}, {waits} decay in waits"

    def steps(self, circuit: QuantumCircuit, kept: Sequence[int] = ()) -> list[Step]:
        """A compiled circuit's steps and waits. The qubits `kept` wait until its end."""
        sequence = timing.native_steps(circuit)
        return timing.with_waits(sequence, self._device, kept, in_gaps=self.counts_gaps)

    def superoperator(self, operation: Instruction, qubits: list[int]) -> Array | None:
        """The error of that instruction on those physical qubits, if it has one."""
        if operation.name == timing.WAIT:
            return _relaxation(operation.params[0], *self._coherence(qubits[0]))
        key = self._name(operation), tuple(qubits)
        if key not in self._superoperators:
            self._superoperators[key] = self._error(*key)
        return self._superoperators[key]

    def readout(self, qubit: int, measurement: Instruction | None = None) -> Array:
        """The chance of each recorded value of a qubit (column), given its true value (row).

        By default this is for a measurement at the end of a circuit.
        """
        name = "measure" if measurement is None else instructions.device_name(measurement)
        probabilities = self._readout(name, qubit)
        return (probabilities + probabilities[::-1, ::-1]) / 2 if self.is_twirled else probabilities

    def flips(self, qubit: int) -> tuple[float, float]:
        """The chances that a final readout takes 0 for 1, and 1 for 0."""
        probabilities = self.readout(qubit)
        return float(probabilities[0, 1]), float(probabilities[1, 0])

    def two_qubit_error(self, pair: list[int]) -> float:
        """The chance of an error in the device's entangling gate on that pair of qubits."""
        gates = [gate for gate in (CXGate(), CZGate(), ECRGate()) if self._device.has(gate.name)]
        channels = [self.superoperator(gate, way) for gate in gates for way in (pair, pair[::-1])]
        errors = [1 - each.trace().real / len(each) for each in channels if each is not None]
        return float(max(errors, default=0))

    def _name(self, operation: Instruction) -> str:
        # For Aer a label replaces the name, also if the model has no error for that label.
        return str(operation.label or operation.name)

    @abstractmethod
    def _error(self, name: str, qubits: tuple[int, ...]) -> Array | None: ...

    @abstractmethod
    def _readout(self, name: str, qubit: int) -> Array: ...

    @abstractmethod
    def _coherence(self, qubit: int) -> tuple[float, float, float]:
        """T1, T2, and the population of 1 to which the qubit relaxes."""


class _ModelNoise(Noise):
    """The errors in one of Aer's `NoiseModel`s."""

    _source = "Aer's errors"

    def __init__(self, model: "NoiseModel", device: Device, counts_gaps: bool) -> None:
        self._tables = aer_errors.ModelTables(model)
        super().__init__(replace(device, stated_time_step=self._tables.time_step), counts_gaps)
        self.is_complete = self._tables.is_complete

    def _name(self, operation: Instruction) -> str:
        is_mid_circuit = (operation.label or "").startswith(("measure_", "reset_"))
        return str(operation.name) if is_mid_circuit else super()._name(operation)

    def _error(self, name: str, qubits: tuple[int, ...]) -> Array | None:
        return self._tables.error(name, qubits)

    def _readout(self, name: str, qubit: int) -> Array:
        return self._tables.readout(qubit)

    def _coherence(self, qubit: int) -> tuple[float, float, float]:
        return self._tables.relaxation(qubit)


class _CalibratedNoise(Noise):
    """Aer's model of a calibration. Each error is made when it is needed."""

    def __init__(self, device: Device, qubits: list[int], counts_gaps: bool) -> None:
        super().__init__(device, counts_gaps)
        self._qubits = qubits
        times = device.target.qubit_properties
        self._relaxes = times is not None and all(times[qubit] for qubit in qubits)

    def calibrations(self) -> Iterator[tuple[str, tuple[int, ...], InstructionProperties]]:
        """The name, the qubits and the figures of each instruction on the qubits in use."""
        target, used = self._device.target, set(self._qubits)
        for name in target.operation_names:
            for where, known in target[name].items():
                if known and where and used.issuperset(where):
                    yield name, where, known

    @property
    def is_ideal(self) -> bool:
        return not any(
            known.error or (known.duration and np.isfinite(self._coherence(where[0])[:2]).any())
            for _, where, known in self.calibrations()
        )

    def _readout(self, name: str, qubit: int) -> Array:
        mean = self._device.calibration(name, (qubit,)).error
        flips = self._readout_flips.get(qubit) if name == "measure" else None
        up, down = flips or (mean, mean)
        return np.array([[1 - up, up], [down, 1 - down]])

    @cached_property
    def _readout_flips(self) -> dict[int, tuple[float, float]]:
        return self._device.readout_flips

    def _coherence(self, qubit: int) -> tuple[float, float, float]:
        return *self._device.coherence_times(qubit), 0.0

    def _error(self, name: str, qubits: tuple[int, ...]) -> Array | None:
        if name.startswith("measure") or not self._device.has(name):
            return None
        operation = self._device.target.operation_from_name(name)
        return self._error_of(operation, name, qubits)

    def _error_of(self, operation: Instruction, name: str, qubits: tuple[int, ...]) -> Array | None:
        """The error of `operation`, if that had the calibration of `name` on those qubits.

        This is Aer's model, which Aer itself takes far longer to build. The qubits relax for the
        gate's duration. Before that, a gate depolarises them by as much as its calibrated error
        still lacks.
        """
        known, dim = self._device.calibration(name, qubits), 2 ** len(qubits)
        identity = np.eye(dim**2)
        error = identity
        if self._relaxes and known.duration:
            times = [self._device.coherence_times(qubit) for qubit in qubits]
            decays = [_relaxation(known.duration, t1, t2, 0.0) for t1, t2 in times]
            parts = [SuperOp(np.eye(4) if each is None else each) for each in decays]
            error = reduce(SuperOp.expand, parts).data
        fidelity = (1 + error.trace().real / dim) / (dim + 1)  # The average over all states.
        lacking = fidelity - max(1 - (known.error or 0), 1 / (dim + 1))
        if isinstance(operation, Gate) and known.error and lacking > 0:
            share = min(lacking / (fidelity - 1 / dim), dim**2 / (dim**2 - 1))
            to_mixed = np.outer(np.eye(dim), np.eye(dim)) / dim
            error = error @ ((1 - share) * identity + share * to_mixed)
        return None if np.array_equal(error, identity) else error


class _DeviceNoise(_CalibratedNoise):
    """A calibration as the device itself would show it."""

    def __init__(self, device: Device, qubits: list[int]) -> None:
        super().__init__(device, qubits, counts_gaps=True)

    def _name(self, operation: Instruction) -> str:
        return instructions.device_name(operation)  # A device sees no labels.

    def _readout(self, name: str, qubit: int) -> Array:
        up, down = super()._readout(name, qubit)[[0, 1], [1, 0]].clip(tolerances.RAREST_MISREADING)
        return np.array([[1 - up, up], [down, 1 - down]])


class _SimulatedNoise(_CalibratedNoise):
    """A calibration as Aer applies it for a fake backend."""

    def __init__(self, device: Device, qubits: list[int], from_target: bool) -> None:
        super().__init__(device, qubits, counts_gaps=False)
        self._quirks = vendors.FakeQuirks() if from_target else vendors.fake_quirks(device.backend)
        if from_target:
            self._readout_flips = {}

    def _error(self, name: str, qubits: tuple[int, ...]) -> Array | None:
        if name == "measure" and self._quirks.measures_like_a_gate:
            return self._error_of(IGate(), name, qubits)
        return super()._error(name, qubits)

    def _coherence(self, qubit: int) -> tuple[float, float, float]:
        return (np.inf, np.inf, 0.0) if self._quirks.ignores_delays else super()._coherence(qubit)


def _relaxation(seconds: float, t1: float, t2: float, excited: float) -> Array | None:
    """The superoperator of a wait that relaxes 1 to the population `excited`; None for no decay."""
    if t1 == t2 == np.inf:
        return None
    decayed = -np.expm1(-seconds / t1)
    coherence = np.exp(-seconds / min(t2, 2 * t1))
    up, down = excited * decayed, (1 - excited) * decayed
    channel = np.diag([1 - up, coherence, coherence, 1 - down])
    channel[0, 3], channel[3, 0] = down, up
    return channel


def of_model(model: "NoiseModel | None", device: Device, counts_gaps: bool = False) -> Noise | None:
    """The noise of an Aer model on that device; None if there is no model, or it is ideal."""
    return None if model is None or model.is_ideal() else _ModelNoise(model, device, counts_gaps)


def of_device(device: Device, qubits: list[int]) -> Noise | None:
    """The noise of the device itself, waits included; None if it states none on those qubits."""
    if _has_own_model(device, qubits):
        return of_model(device.noise_model, device, counts_gaps=True)
    noise = _DeviceNoise(device, qubits)
    return None if noise.is_ideal else noise


def of_simulation(device: Device, qubits: list[int], *, from_target: bool) -> Noise | None:
    """The noise of a simulated device that is handed the circuits as they are.

    With `from_target` that is `NoiseModel.from_backend`, which has the mean of a qubit's two
    readout errors. Otherwise it is the model of the backend's own `run`.
    """
    if vendors.is_aer(device.backend) or (not from_target and _has_own_model(device, qubits)):
        return of_model(device.noise_model, device)
    noise = _SimulatedNoise(device, qubits, from_target)
    return None if noise.is_ideal else noise


def _has_own_model(device: Device, qubits: list[int]) -> bool:
    """Whether a `NoiseModel` in the backend's options takes the place of its calibration."""
    model = device.noise_model
    if vendors.is_aer(device.backend) or model is None:
        return vendors.is_aer(device.backend)
    if not vendors.has_stored_its_model(device.backend):
        return True
    # A fake backend's `run` stores the model of its calibration in its options. A prediction must
    # not depend on whether `run` was called, so the stored model counts only if it differs.
    stored = _ModelNoise(model, device, counts_gaps=False)
    calibrated = _SimulatedNoise(device, qubits, from_target=False)
    pairs = [(stored.readout(qubit), calibrated.readout(qubit)) for qubit in qubits]
    for name, where, _ in calibrated.calibrations():
        gate = device.target.operation_from_name(name)
        if isinstance(gate, Gate):
            errors = [noise.superoperator(gate, list(where)) for noise in (stored, calibrated)]
            first, second = (np.eye(4 ** len(where)) if e is None else e for e in errors)
            pairs.append((first, second))
    return any(np.abs(first - second).max() > tolerances.CIRCUIT for first, second in pairs)
