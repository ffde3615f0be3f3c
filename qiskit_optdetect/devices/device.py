"""One record of a backend: its qubits, couplers, errors, durations and limits."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import TYPE_CHECKING, TypeAlias

from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties, PassManager, Target

from qiskit_optdetect.devices import vendors
from qiskit_optdetect.exceptions import InvalidInputError

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

Couplers: TypeAlias = dict[int, dict[int, float]]
"""For each qubit, its neighbours and the error of a gate with them."""

#: What IBM calls the measurement that is calibrated for the middle of a circuit.
MID_CIRCUIT_MEASURE = "measure_2"

_BROKEN = 0.5  # Calibration data marks a dead coupler with an error of 1.
# The error to assume where none was measured. It ranks behind all working qubits and couplers.
_UNKNOWN = 0.49


@dataclass(frozen=True, eq=False)
class Device:
    """A backend as it was when it was read. Each figure is looked up when it is first needed."""

    #: The backend itself is used only to compile and to run. Everything else is read from this
    #: record.
    backend: BackendV2
    #: Aer builds its target anew on every access, so it is taken only once.
    target: Target
    #: The seconds of `dt`, if something other than the target decides that.
    stated_time_step: float | None = None

    @classmethod
    def read(cls, backend: BackendV2) -> "Device":
        """The record of a user's `backend` argument."""
        if not isinstance(backend, BackendV2):
            raise InvalidInputError(
                f"backend is a {type(backend).__name__}. Pass a BackendV2 object; "
                "a sampler goes in sampler=."
            )
        return cls(backend, backend.target)

    @property
    def name(self) -> str:
        return str(self.backend.name)

    def option(self, name: str) -> object:
        """One of the backend's options; None if it has no such option."""
        return getattr(self.backend.options, name, None)

    def has(self, instruction: str) -> bool:
        return instruction in self._names

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset(self.target.operation_names)

    # Qubits and couplers

    @cached_property
    def coupling_map(self) -> CouplingMap | None:
        """All couplers, dead ones too. None if every pair of qubits may share a gate."""
        return self.target.build_coupling_map()

    @property
    def is_unconstrained_aer(self) -> bool:
        return vendors.is_aer_simulator(self.backend) and self.coupling_map is None

    @property
    def is_unbounded(self) -> bool:
        """Whether it is an Aer simulator that can use an MPS, and so any number of qubits."""
        may_use_mps = self.option("method") in ("automatic", "matrix_product_state")
        return self.is_unconstrained_aer and may_use_mps

    def require_qubits(self, width: int) -> None:
        size = self.target.num_qubits
        if size is not None and size < width and not self.is_unbounded:
            raise InvalidInputError(
                f"The circuit needs {width} qubits, but {self.name} has {size}. "
                "Use a larger backend, or fewer ancillas: method='dynamic' needs one at most."
            )

    def is_usable(self, qubit: int) -> bool:
        """Whether that qubit works. IBM leaves a faulty one out; others give it the error 1."""
        if self.target.num_qubits and qubit >= self.target.num_qubits:
            return False
        return all(self.error(name, (qubit,)) < _BROKEN for name in ("measure", "sx", "u", "r"))

    def works(self, name: str, qubit: int) -> bool:
        """Whether that qubit has an instruction of that name, which is not marked as dead."""
        return self.has(name) and self.error(name, (qubit,)) < _BROKEN

    @cached_property
    def couplers(self) -> Couplers | None:
        """The working couplers between usable qubits. None if every pair may share a gate."""
        if self.coupling_map is None:
            return None
        errors: dict[tuple[int, ...], float] = {}
        for edge in self.coupling_map.get_edges():
            names = [name for name in self.target.operation_names if edge in self.target[name]]
            error = min((self.error(name, edge) for name in names), default=_UNKNOWN)
            # The transpiler may use either direction, so the worse one counts.
            errors[edge] = errors[edge[::-1]] = max(error, errors.get(edge, 0))
        usable = set(filter(self.is_usable, self.coupling_map.physical_qubits))
        working: Couplers = {}
        for (first, second), error in errors.items():
            if error < _BROKEN and {first, second} <= usable:
                working.setdefault(first, {})[second] = error
        return working

    # Calibration

    def error(self, name: str, qubits: tuple[int, ...]) -> float:
        """The error rate of an instruction: 0 if none has that name, and 1 if it is not there."""
        if not self.has(name):
            return 0.0
        if not self.target.instruction_supported(name, qubits):
            return 1.0
        error = getattr(self.target[name].get(qubits), "error", None)
        return _UNKNOWN if error is None or math.isnan(error) else float(error)

    def calibration(self, name: str, qubits: tuple[int, ...]) -> InstructionProperties:
        """An instruction's duration and error. What was not calibrated counts as 0."""
        known = self.target[name].get(qubits) if self.has(name) else None
        figures = (getattr(known, field, None) or 0.0 for field in ("duration", "error"))
        return InstructionProperties(*(0.0 if math.isnan(each) else each for each in figures))

    def duration(self, name: str, qubits: tuple[int, ...]) -> float:
        """The seconds that an instruction takes; 0 if that is not known."""
        return self._durations.get((name, qubits), 0.0)

    @property
    def has_durations(self) -> bool:
        """Whether it says how long its instructions take."""
        return bool(self._durations)

    @cached_property
    def two_qubit_duration(self) -> float:
        """The seconds that a typical two-qubit gate takes; 0 if that is not known."""
        known = [seconds for (_, qubits), seconds in self._durations.items() if len(qubits) == 2]
        return median(known) if known else 0.0

    @cached_property
    def _durations(self) -> dict[tuple[str, tuple[int, ...]], float]:
        return {
            (name, qubits): known.duration
            for name in self.target.operation_names
            for qubits, known in self.target[name].items()
            if qubits and known and known.duration
        }

    @property
    def time_step(self) -> float:
        """The seconds of the unit `dt`; 0 if that is not known."""
        return self.stated_time_step or self.target.dt or 0.0

    @property
    def noise_model(self) -> "NoiseModel | None":
        return vendors.noise_model(self.backend)

    @cached_property
    def pass_managers(self) -> dict[tuple[int, ...], PassManager]:
        """The transpiler for each layout that was compiled for. Making one takes a while."""
        return {}

    @cached_property
    def readout_flips(self) -> dict[int, tuple[float, float]]:
        """For each qubit that states both, the chances that 0 is read as 1, and 1 as 0."""
        return vendors.readout_flips(self.backend)

    def coherence_times(self, qubit: int) -> tuple[float, float]:
        """T1 and T2 in seconds, each infinite if it is not known."""
        properties = self.target.qubit_properties
        known = properties[qubit] if properties and qubit < len(properties) else None
        t1, t2 = (getattr(known, name, None) or math.inf for name in ("t1", "t2"))
        return t1, t2

    # Running

    @property
    def is_simulator(self) -> bool:
        """Whether its circuits run on this machine, as far as one can tell."""
        takes_seed = hasattr(self.backend.options, "seed_simulator")
        return takes_seed and not vendors.is_ibm_device(self.backend)

    @property
    def states_its_noise(self) -> bool:
        """Whether it is known to be ideal when it reports no errors."""
        return vendors.is_plain_simulator(self.backend)

    @property
    def stage_plugins(self) -> dict[str, str]:
        """The vendor's own transpiler stages, for "translation" and "scheduling"."""
        getters = {
            stage: getattr(self.backend, f"get_{stage}_stage_plugin", None)
            for stage in ("translation", "scheduling")
        }
        plugins = {stage: getter and getter() for stage, getter in getters.items()}
        return {stage: name for stage, name in plugins.items() if name and name != "default"}

    @cached_property
    def max_shots(self) -> int | None:
        """The most shots for one circuit, if it states a limit."""
        return vendors.max_shots(self.backend)

    @property
    def max_circuits(self) -> int | None:
        """The most circuits in one job, if it states a limit."""
        limit: int | None = self.backend.max_circuits
        return limit
