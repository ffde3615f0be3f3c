"""The experiment for states: prepare each, and measure it.

A mixed state is sent as its pure parts, each a randomly drawn number of times. If its qubits are
read alone, each qubit's eigenvector is drawn instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import row_weights
from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.execution import survival
from qiskit_optdetect.execution.compiler import purified
from qiskit_optdetect.execution.experiment import Experiment, checked_shots
from qiskit_optdetect.execution.tally import Prediction
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.synthesis import user_circuits
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.gates import empty_circuit
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

_MAX_STATEVECTOR_QUBITS = 12  # Beyond them, an MPS is faster.
_WORTH_PURIFYING = 200_000  # Gates in all pubs.


@dataclass(frozen=True)
class StateExperiment:
    """What `verify` does for states. `circuit` is the user's, or None for the exact one."""

    selector: CircuitSelector
    circuit: QuantumCircuit | None = None
    item: ClassVar[str] = "state"

    def own_qubits(self, site: Site) -> tuple[tuple[int, ...], bool]:
        """The qubits that it takes by itself, and whether the user's circuit was made for them."""
        record = self._expectation(site).record
        layout = self.selector.family_of(record).place(record, site).layout
        return layout, self.circuit is not None and layout == record.layout

    def build(self, shots: int, runner: Runner, site: Site, rng: np.random.Generator) -> Experiment:
        """The experiment that prepares each state `shots` times and measures it."""
        selector, solved = self.selector, self.selector.solved
        shots = checked_shots(shots, solved)
        record, ideal, gates_unmodified = self._expectation(site)
        is_tuned = record.tuning and record.tuning.result == solved.fingerprint
        tuning = record.tuning if is_tuned else None
        # A noisy prediction from damaged gates would hide the damage.
        predicts_noise = gates_unmodified and tuning is None
        trial, runner, noise, wanted = prepared(selector, record, shots, runner, site, rng)
        experiment = trial.experiment(runner, noise, ideal, wanted, predicts_noise)
        is_transpiled = self.circuit is not None and self.circuit.layout is not None
        is_moved = site.layout is None and experiment.readout.layout != record.layout
        if is_transpiled and is_moved and runner.device.couplers is not None:
            warn(
                f"circuit was transpiled for the qubits {list(record.layout or ())}, which do not "
                f"work together on {runner.name}. It is moved; pass layout= to choose where."
            )
        if tuning is not None:
            measured = tuning.counts / tuning.counts.sum(axis=1, keepdims=True)
            assumption = f"that {tuning.on} runs them and has not drifted"
            prediction = Prediction(ideal.matrix, measured, False, None, assumption, tuning.counts)
            return replace(experiment, readout=experiment.readout._replace(prediction=prediction))

        # A simulation shows the loss in its own table, but time on a device should not be wasted.
        if self.circuit is None and noise is not None and not runner.is_simulator:
            noisy = experiment.readout.prediction.noisy
            survival.warn_of_noise(trial, noise, ideal.matrix, noisy)
        elif self.circuit is None and runner.is_deferred:  # A fake's pubs may go to the device.
            survival.assessed(selector, record, site)
        return experiment

    def _expectation(self, site: Site) -> "_Expectation":
        if self.circuit is not None:
            return self._of_users_circuit
        self.selector.warn_of_spare_pieces()
        record = self.selector.build(CircuitRequest(site))
        return _Expectation(record, Confusion(self.selector.solved.confusion))

    @cached_property
    def _of_users_circuit(self) -> "_Expectation":
        solved = self.selector.solved
        record, measured = user_circuits.for_problem(self.selector, self.circuit)
        record = _with_one_register(record)
        claimed = None if record.performance is None else record.performance.confusion
        if claimed is None or len(claimed) != len(solved.source):
            claimed = solved.confusion
        actual = Confusion(claimed) if measured is None else measured.confusion
        allowed = 2 * tolerances.CIRCUIT if actual.draws is None else tolerances.DRAWN
        if np.abs(actual.matrix - claimed).max() <= allowed:
            return _Expectation(record, actual._replace(matrix=claimed))
        if record.is_intact():  # Then it was made for another POVM.
            return _Expectation(record, actual)
        return _Expectation(record, actual._replace(matrix=claimed), gates_unmodified=False)


def prepared(
    selector: CircuitSelector,
    record: MeasurementCircuit,
    shots: int,
    runner: Runner,
    site: Site,
    rng: np.random.Generator,
) -> tuple[Trial, Runner, Noise | None, int]:
    """A trial whose inputs have their shots, what will run it, and the shots of each pub."""
    solved, representations = selector.solved, selector.representations
    is_large = record.circuit.num_qubits > _MAX_STATEVECTOR_QUBITS
    if is_large and (representations.marginals is not None or representations.prefers_mps):
        runner = runner.with_mps()
    trial = Trial.of(selector, record, site, runner.uses_mps)
    noise = runner.noise(trial.compiler.qubits)

    wanted = shots
    if trial.family.is_qubit_by_qubit(record):
        inputs = [each._replace(shots=shots) for each in trial.prepared().inputs]
    elif noise is None and runner.is_plain_aer and _is_worth_purifying(trial):
        blocks = enumerate(solved.source.states.blocks())
        inputs = [Input(purified(block, record), state, shots) for state, block in blocks]
    else:
        # Pubs that the user runs may join those of other results, and IBM wants equal shots.
        if not runner.is_deferred:
            wanted = -(-shots // int(solved.source.states.ranks.max()))
        inputs = _pure_parts(trial, runner, noise is not None, shots, wanted, rng)
    runner.warn_if_altered([own for own in solved.source.circuits if own is not None])
    return replace(trial, inputs=inputs), runner, noise, wanted


def _is_worth_purifying(trial: Trial) -> bool:
    """Whether one purification of each mixed state is quicker on Aer than all its pure parts."""
    states = trial.solved.source.states
    is_unmoved = trial.compiler.qubits[-1] < trial.record.circuit.num_qubits
    gates = len(states.rows) * trial.measurement.size()
    return is_unmoved and not states.is_pure and gates > _WORTH_PURIFYING


def _pure_parts(
    trial: Trial,
    runner: Runner,
    is_noisy: bool,
    shots: int,
    wanted: int,
    rng: np.random.Generator,
) -> list[Input]:
    """An input for each pure part of each state, with a randomly drawn share of the shots."""
    states = trial.solved.source.states
    weights = [row_weights(block) for block in states.blocks()]
    drawn = np.concatenate([rng.multinomial(shots, each / each.sum()) for each in weights])
    if not trial.family.is_narrow:  # Its preparations take long, so any refusal comes first.
        runner.plan(trial.measurement, drawn, wanted, len(trial.compiler.qubits), is_noisy)
    inputs = trial.prepared(short=is_noisy or not runner.executor.states_its_noise).inputs
    return [each._replace(shots=count) for each, count in zip(inputs, drawn.tolist())]


class _Expectation(NamedTuple):
    """A user's circuit, and the confusion matrix that it is meant to have."""

    record: MeasurementCircuit
    confusion: Confusion
    #: Whether its gates really have that matrix. If not, they were changed after it was made.
    gates_unmodified: bool = True


def _with_one_register(record: MeasurementCircuit) -> MeasurementCircuit:
    circuit = record.circuit
    if [list(register) for register in circuit.cregs] == [circuit.clbits]:
        return record
    if record.is_dynamic:
        raise InvalidInputError(
            "circuit has conditions and several registers. Put all its bits into one."
        )
    empty = empty_circuit(circuit.num_qubits, circuit.num_qubits, circuit.num_clbits)
    return replace(record, circuit=empty.compose(circuit))
