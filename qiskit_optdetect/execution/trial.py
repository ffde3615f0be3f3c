"""A compiled measurement with the preparations before it. It gives the prediction and the pubs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import dynamic_instructions, timing
from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.devices.noisy_simulation import NoisySimulation
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.execution import compact
from qiskit_optdetect.execution.compact import CompactAer
from qiskit_optdetect.execution.compiler import Compiler
from qiskit_optdetect.execution.experiment import Experiment, Readout
from qiskit_optdetect.execution.tally import Prediction
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis.family import Family
from qiskit_optdetect.synthesis.layout.placement import Placement, Site
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

_Change = Callable[[QuantumCircuit], QuantumCircuit]
# Aer runs these without amplitudes, however many qubits there are.
_CLIFFORD = {"h", "x", "y", "z", "s", "sdg", "sx", "cx", "cz", "swap", "id", "measure", "barrier"}


@dataclass(frozen=True)
class Trial:
    """One circuit on its qubits of a device, for states or for channels."""

    family: Family
    record: MeasurementCircuit
    compiler: Compiler
    #: `record.circuit` in the device's own gates and qubits, as the inputs' preparations are.
    measurement: QuantumCircuit
    inputs: list[Input]

    @classmethod
    def of(
        cls, selector: CircuitSelector, record: MeasurementCircuit, site: Site, mps: bool = False
    ) -> "Trial":
        """Place a measurement on a device and compile it. `prepared` adds the preparations."""
        assert site.device is not None
        site.device.require_qubits(record.circuit.num_qubits)
        family = selector.family_of(record)
        placement = family.place(record, site)
        compiler = Compiler(site.device, placement, mps)
        (measurement,) = compiler.compiled([site.placed(record, placement).circuit])
        return cls(family, record, compiler, measurement, [])

    @property
    def solved(self) -> Solved:
        return self.family.solved

    def prepared(self, *, short: bool = True) -> "Trial":
        """This trial with a compiled preparation for each state, but with no shots yet.

        With `short`, time is spent on saving the preparations' gates.
        """
        placement = self.compiler.placement
        is_direct = placement.connects(self.record.num_system_qubits)
        wanted = placement if is_direct else Placement(placement.width, None)
        inputs = self.family.inputs(self.record, wanted, short)
        circuits = [circuit for each in inputs for circuit in each.preparations]
        if not is_direct:  # Any gates between the system's qubits are routed through the ancillas.
            circuits = [QuantumCircuit(placement.width).compose(each) for each in circuits]
        compiled = iter(self.compiler.compiled(circuits, in_place=True))
        inputs = [
            each.with_preparations([next(compiled) for _ in each.preparations]) for each in inputs
        ]
        return replace(self, inputs=inputs)

    def simulation(self, noise: Noise) -> NoisySimulation:
        """The inputs as the device prepares them under `noise`, ready for any measurement."""
        layout = self.compiler.placement.layout
        return NoisySimulation(noise, layout, self.record.num_system_qubits, self.inputs)

    def noisy_confusion(self, noise: Noise) -> Confusion | None:
        """P(j|i), preparation and readout included; None if that cannot be computed."""
        if not noise.is_complete:
            return None
        return self.family.under_noise(self.record, self.measurement, self.simulation(noise))

    def _prediction(self, ideal: Confusion, noise: Noise | None) -> Prediction:
        if noise is None or (noisy := self.noisy_confusion(noise)) is None:
            return Prediction(ideal.matrix, None, noise is not None, ideal.draws, "no noise")
        return Prediction(ideal.matrix, noisy.matrix, False, noisy.draws, noise.description)

    def experiment(
        self,
        runner: Runner,
        noise: Noise | None,
        ideal: Confusion,
        wanted: int,
        predicts_noise: bool = True,
    ) -> Experiment:
        """The pubs, with `wanted` shots each if they may have that many, and their prediction."""
        aer, cost = self._compact(runner, noise)
        trial = self._for_aer(noise) if runner.is_simulator and aer is None else self
        preparations, measurement = trial._preparations, trial.measurement
        seconds = runner.seconds_per_shot(preparations, measurement)
        if seconds:  # One pub has to fit into one job.
            wanted = -(-wanted // math.ceil(wanted * seconds / runner.max_job_seconds))
        shots = np.array([each.shots for each in self.inputs for _ in each.preparations])
        if cost is None:
            shots_per_pub = self._plan(runner, noise, shots, wanted)
        else:
            shots_per_pub = cost.shots_per_pub(shots, wanted, measurement.num_clbits)
        prediction = trial._prediction(ideal, noise if predicts_noise else None)
        if noise is None and not runner.executor.states_its_noise:
            reason = f"{runner.executor.name} gives no data on it; result.tune measures it"
            prediction = prediction._replace(assumption=f"no noise, as {reason}")
        mixing = {each.state: each.second.chances for each in self.inputs if each.second}
        register, layout = self.record.circuit.cregs[0].name, self.compiler.placement.layout
        readout = Readout(register, self.record.decoder, prediction, mixing, runner.name, layout)
        return Experiment(
            self.solved,
            measurement,
            readout,
            trial.inputs,
            shots_per_pub,
            needs_mps=self.compiler.for_mps,
            compact=aer,
            together=self.compiler.qubits if self.compiler.device.has_durations else (),
            seconds_per_shot=seconds,
            last_stage=self.compiler.last_stage(),
        )

    def _for_aer(self, noise: Noise | None) -> "Trial":
        """The trial in instructions that Aer knows, with delays in its gaps if those count."""
        trial = self._changed(dynamic_instructions.for_aer, dynamic_instructions.for_aer)
        if noise is None or not noise.counts_gaps:
            return trial
        padded = partial(timing.with_delays, device=self.compiler.device)
        return trial._changed(partial(padded, kept=self._system), padded)

    def _changed(self, preparation: _Change, measurement: _Change) -> "Trial":
        inputs = [
            each.with_preparations([*map(preparation, each.preparations)]) for each in self.inputs
        ]
        return replace(self, measurement=measurement(self.measurement), inputs=inputs)

    @property
    def _system(self) -> tuple[int, ...]:
        """The physical qubits that hold the states."""
        return self.compiler.placement.layout[: self.record.num_system_qubits]

    @property
    def _preparations(self) -> list[QuantumCircuit]:
        return [preparation for each in self.inputs for preparation in each.preparations]

    def _plan(self, runner: Runner, noise: Noise | None, shots: Array, wanted: int) -> int:
        """The shots for each pub. Refuses a run that would take too much time or memory."""
        circuits = self.measurement, *self._preparations
        names = {name for circuit in circuits for name in circuit.count_ops()}
        width = len(self.compiler.qubits)
        if noise is not None or not names <= _CLIFFORD or runner.option("method") != "automatic":
            runner.require_memory(width)
        is_noisy = noise is not None or "kraus" in names
        longest = max(preparation.size() for preparation in self._preparations)
        return runner.plan(self.measurement, shots, wanted, width, is_noisy, longest)

    def _compact(
        self, runner: Runner, noise: Noise | None
    ) -> tuple[CompactAer, compact.SimulationCost] | tuple[None, None]:
        """Our own quicker Aer run, with the cost of its dearest pub, if it can be used."""
        pays = noise is not None or (
            self.family.is_qubit_by_qubit(self.record) and not self.record.is_dynamic
        )
        if not (runner.may_compact and pays) or not (noise is None or noise.is_complete):
            return None, None
        steps = compact.steps_under(noise, self.measurement)
        aer = CompactAer(noise, self._system, steps, self.measurement.num_clbits)
        preparations = self._preparations
        if len(self.compiler.qubits) <= compact.MAX_QUBITS:
            # Then all fit, and cost about the same.
            preparations = [max(preparations, key=QuantumCircuit.size)]
        cost = max(map(aer.cost, preparations))
        return (aer, cost) if cost.width <= compact.MAX_QUBITS else (None, None)
