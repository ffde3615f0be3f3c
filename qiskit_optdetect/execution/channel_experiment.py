"""The experiment for channels: prepare the probe, use the box, and measure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister

from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.compiler import Compiler
from qiskit_optdetect.execution.experiment import Experiment, checked_shots
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.synthesis.gates import empty_circuit, two_qubit_gates
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.methods import EFFORTS, Effort
from qiskit_optdetect.synthesis.readable.named_gates import in_named_gates
from qiskit_optdetect.synthesis.record import Confusion
from qiskit_optdetect.synthesis.selection import CircuitSelector
from qiskit_optdetect.synthesis.sending import boxes
from qiskit_optdetect.synthesis.sending.around_box import Setup, between_barriers


def whole_circuit(
    solved: SolvedChannels,
    selector: CircuitSelector,
    unknown: object,
    effort: Effort,
    site: Site,
    named_gates: bool,
) -> QuantumCircuit:
    """The probe, the user's box and the measurement as one circuit, with its metadata."""
    box, num_qubits = boxes.users_box(unknown)
    needed = max(boxes.qubits_of(solved.channels))
    if num_qubits != needed or box.num_clbits:
        raise InvalidInputError(
            f"unknown has {num_qubits} qubits and {box.num_clbits} classical bits. Pass one use of "
            f"the channel, on {needed} qubits and no bits."
        )
    setup = Setup.of(solved, selector, effort, site, [box])
    before, steps, after = setup.preparation, setup.steps, setup.measurement.circuit
    if named_gates:
        before, after, *steps = _for_each(in_named_gates, [before, after, *steps])

    circuit = empty_circuit(setup.measurement.num_system_qubits, after.num_qubits, after.num_clbits)
    circuit.name = "experiment"
    width = setup.placement.width
    if width > circuit.num_qubits:
        circuit.add_register(QuantumRegister(width - circuit.num_qubits, "box"))
    circuit.compose(between_barriers(before, setup.rounds(box), steps, range(width)), inplace=True)
    circuit.compose(after, range(after.num_qubits), inplace=True)
    record = replace(
        setup.measurement,
        circuit=circuit,
        signature=None,  # That is the measurement's alone.
        own_gate_count=sum(map(two_qubit_gates, [before, *steps, after])),
    )
    return selector.exported(site.placed(record, setup.placement))


@dataclass(frozen=True)
class ChannelExperiment:
    """What `verify` does for channels."""

    solved: SolvedChannels
    selector: CircuitSelector
    runner: Runner
    item: ClassVar[str] = "channel"

    def own_qubits(self, site: Site) -> tuple[tuple[int, ...], bool]:
        """The qubits that it takes by itself. No circuit of the user's ties it to them."""
        return self._setup(site).placement.layout, False

    @cached_property
    def _boxes(self) -> list[boxes.Box]:
        is_ours_to_run = self.runner.sampler is None and not self.runner.is_deferred
        takes_noise = self.runner.device.has("kraus") and is_ours_to_run
        return boxes.implementations(self.solved.channels, as_noise=takes_noise)

    def _setup(self, site: Site) -> Setup:
        return Setup.of(self.solved, self.selector, EFFORTS["auto"], site, self._boxes)

    def build(self, shots: int, runner: Runner, site: Site, rng: np.random.Generator) -> Experiment:
        """The experiment that puts each channel into the box `shots` times."""
        shots = checked_shots(shots, self.solved.detector)
        runner.require_unaltered(self._boxes)
        setup = self._setup(site)
        compiler = Compiler(runner.device, setup.placement)
        layout = setup.placement.layout
        (measurement,) = compiler.compiled([setup.measurement.circuit])

        def compiled(circuit: QuantumCircuit, gate_by_gate: bool = False) -> QuantumCircuit:
            if "kraus" in circuit.count_ops():  # A transpiler has nothing to do with noise.
                return QuantumCircuit(probe.num_qubits).compose(circuit, layout)
            return compiler.compiled([circuit], in_place=True, gate_by_gate=gate_by_gate)[0]

        (probe,) = compiler.compiled([setup.preparation], in_place=True)
        steps = _for_each(compiled, setup.steps)
        inputs = []
        for state, box in enumerate(self._boxes):
            rounds = _for_each(partial(compiled, gate_by_gate=True), setup.rounds(box))
            inputs.append(Input(between_barriers(probe, rounds, steps, layout), state, shots))

        family = self.selector.family_of(setup.measurement)
        trial = Trial(family, setup.measurement, compiler, measurement, inputs)
        ideal = Confusion(self.solved.detector.confusion)
        return trial.experiment(runner, runner.noise(compiler.qubits), ideal, shots)


def _for_each(
    change: Callable[[QuantumCircuit], QuantumCircuit], circuits: list[QuantumCircuit]
) -> list[QuantumCircuit]:
    """`change` for each of `circuits`, but only once for an object that recurs."""
    distinct = {id(circuit): circuit for circuit in circuits}
    changed = {key: change(circuit) for key, circuit in distinct.items()}
    return [changed[id(circuit)] for circuit in circuits]
