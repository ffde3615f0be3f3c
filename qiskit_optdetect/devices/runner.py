"""Where circuits run, with what noise, and within which limits."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_optdetect.core import simulation
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import noise, timing, vendors
from qiskit_optdetect.devices.device import Device
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.exceptions import InvalidInputError, warn

#: Simulators hold every shot of a circuit at once, so longer runs are made of several.
SIMULATED_SHOTS = 2**17
# Where Aer simulates shot by shot, shot s of a job's circuit c has the seed base + 2113 c + s.
# Beyond 2113 shots, a circuit would repeat the next one's random numbers.
_AER_DISTINCT_SHOTS = 2000
_MAX_SECONDS = 3600
_LONG_SECONDS = 600  # The user is warned before a run that takes this long on a device.
_MAX_GATES = 20_000_000  # In all pubs: gigabytes.
# Aer takes about a nanosecond for each amplitude and gate. Its overhead for a gate, and a gate on
# an MPS, cost as much as this many amplitudes.
GATE_OVERHEAD, _MPS_GATE = 100, 5000


@dataclass(frozen=True)
class Runner:
    """The device that circuits are compiled for, and what runs them."""

    device: Device
    #: None if the executor's `run` is called directly, or if the user will choose.
    sampler: BaseSamplerV2 | None
    #: The device behind the sampler, or else `device`.
    executor: Device
    #: Whether the user will run the pubs, on a sampler that we may not know.
    is_deferred: bool
    #: What the sampler would pass to the executor's `run`.
    options: Plain = field(default_factory=dict)
    #: Whether that `run` would only pass the circuits and its noise to Aer. If so, we may do that
    #: ourselves, on fewer qubits. See `execution.compact`.
    may_compact: bool = False
    #: The most shots for one circuit, if the backend has named that in a refusal.
    learned_max_shots: int | None = None

    @classmethod
    def resolve(
        cls, backend: BackendV2, sampler: BaseSamplerV2 | None, *, is_deferred: bool = False
    ) -> "Runner":
        """The runner for a user's arguments: by default the sampler's backend, or an ideal Aer."""
        if sampler is not None:
            return cls._of_sampler(backend, sampler, is_deferred)
        device = _ideal_aer() if backend is None else Device.read(backend)
        if not is_deferred and vendors.is_ibm_device(backend):  # It has no run().
            sampler = vendors.default_ibm_sampler()(mode=backend)
        may_compact = not is_deferred and vendors.only_calls_aer(device.backend)
        return cls(device, sampler, device, is_deferred, may_compact=may_compact)

    @classmethod
    def _of_sampler(cls, backend: BackendV2, sampler: BaseSamplerV2, is_deferred: bool) -> "Runner":
        if not isinstance(sampler, BaseSamplerV2):
            raise InvalidInputError(
                f"sampler is a {type(sampler).__name__}. "
                "Pass a Sampler V2; a backend goes in backend=."
            )
        if option := vendors.unclassified_readout(sampler):
            raise InvalidInputError(
                f"The sampler has {option}, which returns no bits. Set it to 'classified'."
            )
        own = vendors.backend_behind(sampler)
        executor = None if own is None else Device.read(own)
        device = executor or _ideal_aer()
        if backend is not None:
            device = _agreed_device(Device.read(backend), sampler, executor)
        options = vendors.run_options(sampler)
        if executor is not None and vendors.only_wraps_run(sampler) and not is_deferred:
            # We call the backend ourselves. The sampler would hold every shot in memory, fail on
            # some vendors' formats, and use one seed for all jobs.
            return cls(device, None, executor, is_deferred, options)
        if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, int | np.integer):
            # An integer seed would restart the same stream for every pub.
            sampler = StatevectorSampler(seed=np.random.default_rng(sampler.seed))
        return cls(device, sampler, executor or device, is_deferred, options)

    @property
    def name(self) -> str:
        """What a record calls the thing that runs the circuits."""
        is_statevector = isinstance(self.sampler, StatevectorSampler)
        return "StatevectorSampler" if is_statevector else self.executor.name

    def for_resuming(self, sampler: BaseSamplerV2 | None) -> "Runner":
        """The runner that sends the jobs that are still due, with a user's `sampler` if any."""
        if sampler is None:
            return replace(self, sampler=vendors.outside_closed_session(self.sampler))
        runner = self.resolve(None, sampler)
        if runner.name != self.name:
            raise InvalidInputError(
                f"sampler runs on {runner.name}, but these circuits are for {self.name}. Pass a "
                "sampler for that backend."
            )
        checks = vendors.twirls, vendors.twirls_measurements, vendors.fills_delays
        if any(check(sampler) != check(self.sampler) for check in checks):
            raise InvalidInputError(
                "sampler has other options for twirling or dynamical decoupling than the first "
                "jobs, so their shots could not be added. Give it the same options."
            )
        return runner

    @property
    def is_simulator(self) -> bool:
        """Whether the circuits run on this machine, as far as one can tell."""
        return self.executor.is_simulator

    @property
    def is_plain_aer(self) -> bool:
        """Whether we call an Aer simulator ourselves, and it takes any state and any gate."""
        return (
            self.sampler is None
            and not self.is_deferred
            and self.device.is_unconstrained_aer
            and self.device.has("initialize")
            and self.option("method") in ("automatic", "statevector")
        )

    @property
    def _sampler_class(self) -> type:
        """The class of what runs the pubs. Those for IBM's backends go to its default sampler."""
        is_assumed = self.is_deferred and self.sampler is None
        if is_assumed and vendors.is_from_ibm(self.device.backend):
            return vendors.default_ibm_sampler()
        return type(self.sampler)

    @property
    def is_for_ibm(self) -> bool:
        """Whether one of IBM's samplers runs the pubs, or is assumed to."""
        return vendors.is_ibm_sampler(self._sampler_class)

    @property
    def can_branch(self) -> bool:
        if isinstance(self.sampler, StatevectorSampler):
            return False
        return self.device.has("if_else") and not vendors.options_against_branching(self.sampler)

    @property
    def max_job_seconds(self) -> float:
        """How long the shots of one job may take on one of IBM's devices."""
        return vendors.max_job_seconds(self.sampler)

    @property
    def uses_mps(self) -> bool:
        return self.option("method") == "matrix_product_state"

    def with_mps(self) -> "Runner":
        """This runner with Aer told to use an MPS, if Aer is free to choose and we call it."""
        is_free = self.is_simulator and self.option("method") == "automatic"
        if not is_free or (self.sampler is not None and not self.is_deferred):
            return self
        return replace(self, options={**self.options, "method": "matrix_product_state"})

    def option(self, name: str) -> object:
        """An option of the run, from the sampler or else from its backend."""
        return self.options.get(name, self.executor.option(name))

    def noise(self, qubits: list[int]) -> Noise | None:
        """The noise that a run will show on those qubits; None if none is known."""
        if "noise_model" in self.options:
            found = noise.of_model(self.options["noise_model"], self.executor)
        elif self.may_compact or not self.is_simulator:
            found = noise.of_device(self.executor, qubits)
        else:
            from_target = vendors.models_fakes_from_target(self._sampler_class)
            found = noise.of_simulation(self.executor, qubits, from_target=from_target)
        if found is not None:
            found.is_twirled = vendors.twirls_measurements(self.sampler)
        return found

    def require_unaltered(self, boxes: list[QuantumCircuit]) -> None:
        """Refuse a sampler whose options would run something other than the user's `boxes`."""
        if vendors.twirls(self.sampler):
            raise InvalidInputError(
                "The sampler twirls, and so would merge the gates in the box with their "
                "neighbours. Set twirling.enable_gates and twirling.enable_measure to False."
            )
        if vendors.fills_delays(self.sampler) and any("delay" in b.count_ops() for b in boxes):
            raise InvalidInputError(
                "The sampler would put pulses into the delays of the box. Set "
                "dynamical_decoupling.enable to False."
            )

    def warn_if_altered(self, preparations: list[QuantumCircuit]) -> None:
        """Warn if the sampler's options undo what a user's preparations ask for."""
        names = {name for circuit in preparations for name in circuit.count_ops()}
        if vendors.twirls(self.sampler) and names & {"barrier", "id"}:
            warn(
                "The sampler twirls, and so drops the barriers and `id` gates of the preparations. "
                "To keep them, set twirling.enable_gates and twirling.enable_measure to False."
            )

    def seconds_per_shot(
        self, preparations: list[QuantumCircuit], measurement: QuantumCircuit
    ) -> float:
        """The longest shot with its pause, if the pubs may go to an IBM device; otherwise 0."""
        if not self.is_for_ibm or (self.is_simulator and self.sampler is not None):
            return 0.0
        longest = max(timing.duration(each, self.device) for each in preparations)
        pause = vendors.repetition_delay(self.device.backend, self.sampler)
        return longest + timing.duration(measurement, self.device) + pause

    def announce(self, seconds: float) -> None:
        """Say beforehand that a run takes long on the device."""
        text = f"These shots take about {seconds / 3600:.1f} hours on {self.device.name}."
        if self.is_deferred and seconds > self.max_job_seconds:
            warn(
                f"{text} IBM cancels a job after three hours, or after the sampler's "
                "max_execution_time, so submit the pubs in several jobs."
            )
        elif not self.is_deferred and seconds > _LONG_SECONDS:
            warn(f"{text} Use fewer if that is more than you meant to spend.")

    def plan(
        self,
        measurement: QuantumCircuit,
        shots: Array,
        wanted: int,
        width: int,
        is_noisy: bool = False,
        preparation_size: int = 1,
    ) -> int:
        """The shots for each pub. Refuses a run that would take hours or gigabytes."""
        sequence, _ = simulation.final_measurements(simulation.steps(measurement))
        branching = ("measure", "reset", "if_else")
        has_branches = any(step.operation.name in branching for step in sequence)
        if has_branches and isinstance(self.sampler, StatevectorSampler):
            raise InvalidInputError(
                "StatevectorSampler has no feed-forward, which a dynamic circuit needs. "
                "Use Aer, which is the default, or a static method."
            )
        obstacles = vendors.options_against_branching(self.sampler)
        if obstacles and "if_else" in measurement.count_ops():
            raise InvalidInputError(
                "The circuit is dynamic, which IBM's sampler refuses with twirling or dynamical "
                f"decoupling. Set {' and '.join(obstacles)} to False."
            )
        has_density_matrix = self.option("method") in (None, "automatic", "density_matrix")
        is_shot_by_shot = has_branches or (is_noisy and not has_density_matrix)
        shots_per_pub = self._shots_per_pub(wanted, is_shot_by_shot)

        passes = 1
        if is_shot_by_shot:
            passes = shots_per_pub
        elif is_noisy:  # A density matrix, unless single shots are cheaper.
            passes = min(shots_per_pub, 2**width)
        num_pubs = int((-(-shots // shots_per_pub)).sum())
        amplitudes = _MPS_GATE if self.uses_mps else 2 ** min(width, 64)
        # Pubs for one of IBM's fake devices may well go to the real one.
        is_simulated = self.is_simulator and not (self.is_for_ibm and self.sampler is None)
        work = passes * (amplitudes + GATE_OVERHEAD) if is_simulated else 0
        require_time(num_pubs, measurement.size() + preparation_size, width, work)
        return shots_per_pub

    def require_memory(self, width: int) -> None:
        """Refuse a sampler that would write out the amplitudes of too many qubits."""
        writes_out = self.option("method") in (None, "automatic", "statevector")
        if self.sampler is not None and not self.is_deferred and self.is_simulator and writes_out:
            require_memory(
                COMPLEX_BYTES * 2**width,
                f"This sampler's simulation of {width} qubits",
                "Leave sampler= out, or give it an AerSimulator(method='matrix_product_state').",
            )

    def executions(self, shots: int) -> int:
        """How often a pub that asks for `shots` is run, if IBM's sampler twirls it."""
        return vendors.executions(self.sampler, shots)

    def _shots_per_pub(self, wanted: int, is_shot_by_shot: bool) -> int:
        """`wanted`, or an even share of it if one circuit may not run that often."""
        limits = [wanted, vendors.MAX_EXECUTIONS // 2]  # Twirling may round up.
        if self.learned_max_shots:
            limits.append(self.learned_max_shots)
        if self.device.max_shots and not self.is_for_ibm:  # IBM does not enforce its own.
            limits.append(self.device.max_shots)
        if self.is_simulator and not self.is_deferred:
            limits.append(SIMULATED_SHOTS)
        if self.is_simulator and is_shot_by_shot and not self.is_for_ibm:
            limits.append(_AER_DISTINCT_SHOTS)
        parts = -(-wanted // min(limits))
        shots = -(-wanted // parts)
        if self.executions(shots) < shots:
            raise InvalidInputError(
                f"The sampler's twirling options fix {self.executions(shots)} shots for each "
                f"circuit, but {shots} are needed. Set num_randomizations or "
                "shots_per_randomization to 'auto'."
            )
        return shots


def require_time(num_pubs: int, gates_per_pub: int, width: int, work_per_gate: int) -> None:
    """Refuse a run of hours or gigabytes. The work counts amplitudes, and is 0 on a device."""
    gates = num_pubs * gates_per_pub
    seconds = 1e-9 * gates * work_per_gate
    if seconds <= _MAX_SECONDS and gates <= _MAX_GATES:
        return
    hours = f", about {seconds / 3600:.1f} hours of simulation" if seconds > _MAX_SECONDS else ""
    raise InvalidInputError(
        f"This run has {num_pubs:,} circuits with {gates:,} gates on {width} qubits{hours}, "
        "which is too much. Use fewer shots or a shorter circuit."
    )


def _ideal_aer() -> Device:
    from qiskit_aer import AerSimulator

    # Each run gets a simulator of its own, because `run` changes its options for a while.
    return Device(AerSimulator(), _ideal_target())


@cache
def _ideal_target() -> Target:
    from qiskit_aer import AerSimulator

    return AerSimulator().target


def _agreed_device(named: Device, sampler: BaseSamplerV2, own: Device | None) -> Device:
    """The device to compile for, if the user has `named` one and the sampler has its `own`.

    It is an error if they are different devices.
    """
    # Aer's sampler, or its model of a device, stands in for that device.
    if vendors.is_aer_sampler(sampler) or (own is not None and f"({named.name})" in own.name):
        return named
    is_another = own and (type(own.backend), own.name) != (type(named.backend), named.name)
    if is_another or isinstance(sampler, StatevectorSampler):
        raise InvalidInputError(
            f"backend is {named.name}, but the sampler runs on "
            f"{own.name if own else 'no backend'}. Pass one of them."
        )
    return own or named
