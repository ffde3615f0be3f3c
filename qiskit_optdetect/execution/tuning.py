"""Choose the circuit, and the meaning of its bits, from shots on the device itself.

All candidates run in one batch. A part of the shots chooses, and the rest measures the chosen
circuit, so that luck cannot flatter its figure. `learning` has the statistics.
"""

import logging
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import require_memory, whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import jobs, learning, state_experiment
from qiskit_optdetect.execution.counting import ShotTally
from qiskit_optdetect.execution.experiment import Experiment, checked_shots
from qiskit_optdetect.synthesis import metadata
from qiskit_optdetect.synthesis.family import Request
from qiskit_optdetect.synthesis.forms import MAX_SEARCHED_QUBITS
from qiskit_optdetect.synthesis.placement import Site
from qiskit_optdetect.synthesis.record import MeasurementCircuit, Tuning
from qiskit_optdetect.synthesis.selection import CircuitSelector

MAX_CANDIDATES = 12
_CHOOSING_SHARE = 2 / 3


def tuned(
    selector: CircuitSelector, shots: int, runner: Runner, rng: np.random.Generator
) -> QuantumCircuit:
    """The best circuit on the device of `runner`. See `DiscriminationResult.tune`."""
    shots = whole_number(checked_shots(shots, selector.solved), "shots", 2)
    records = _candidates(selector, runner)
    num_bits = sum(record.decoder.num_bits for record in records)
    require_memory(
        2 * shots * len(selector.solved.source) * num_bits, "Keeping these shots", "Use fewer."
    )

    def build(runner: Runner) -> list[Experiment]:
        experiments = [
            state_experiment.unpredicted(selector, record, shots, runner, rng) for record in records
        ]
        _announce(experiments, runner)
        return experiments

    def conclude(tallies: list[ShotTally]) -> QuantumCircuit:
        bits = [tally.bits() for tally in tallies]
        return metadata.exported(_chosen(selector, records, bits, runner.device.name))

    return jobs.run(build, runner, rng, ShotTally, conclude)


def _candidates(selector: CircuitSelector, runner: Runner) -> list[MeasurementCircuit]:
    """Those of "noise_aware", from the shortest to the exact one, thinned out if there are many."""
    forms = selector.forms
    selector.require_unconstrained("tune", "Use to_circuit(backend=...) for the exact circuit.")
    if forms.is_wide and forms.marginals is None:
        raise InvalidInputError(
            f"tune has no circuits to choose from: beyond {MAX_SEARCHED_QUBITS} qubits it needs "
            "product states, but these are entangled or correlated. Use to_circuit(backend=...)."
        )
    records = selector.candidates(Request(Site(runner.device), compares=True))
    if not runner.can_branch:
        records = [record for record in records if not record.is_dynamic]
    if forms.is_wide:
        return records
    # More gates are worth shots only if they gain something without noise.
    ideal = [np.vdot(forms.gains, forms.ideal_confusion(record)) for record in records]
    gains_more = np.diff(ideal, prepend=-np.inf) > tolerances.BUDGET * np.ptp(forms.gains)
    records = [record for record, more in zip(records[:-1], gains_more) if more] + records[-1:]
    if len(records) <= MAX_CANDIDATES:
        return records
    # Among short circuits, one gate matters more. So the steps start at 1, and grow.
    steps = np.arange(MAX_CANDIDATES)
    places = steps + (len(records) - MAX_CANDIDATES) * steps**2 // steps[-1] ** 2
    return [records[place] for place in places]


def _announce(experiments: list[Experiment], runner: Runner) -> None:
    """Say what the batch takes. Where shots cost nothing, that is only logged."""
    total = sum(len(each.labels) * each.shots_per_pub for each in experiments)
    logging.getLogger("qiskit_optdetect").log(
        logging.INFO if runner.is_simulator else logging.WARNING,
        f"tune runs {total:,} shots on {runner.device.name}, for {len(experiments)} candidates.",
    )


def _chosen(
    selector: CircuitSelector, records: list[MeasurementCircuit], bits: list[Array], device: str
) -> MeasurementCircuit:
    """The best record. `bits` has an array of states by shots by bits for each."""
    forms = selector.forms
    split = int(_CHOOSING_SHARE * bits[0].shape[1])
    decoders, counts = [], []
    for record, seen in zip(records, bits):
        decoders.append(learning.decoder(record.decoder, seen[:, :split], forms.gains))
        counts.append(learning.counts(decoders[-1], seen[:, :split]))
    best = 0
    if len(records) > 1:
        # Only circuits of one family lose to noise alike, by their number of gates.
        series = records[-1:] if forms.is_wide else records
        ideals = [forms.ideal_confusion(record) for record in series]
        gates = [record.two_qubit_gates for record in series]
        best = learning.best_candidate(np.array(counts), forms.gains, np.array(ideals), gates)

    record = replace(records[best], decoder=decoders[best], method="tuned")
    if record.performance is None or record.decoder is not records[best].decoder:
        record = selector.family_of(record).with_figures(record)
    held_out = learning.counts(record.decoder, bits[best][:, split:])
    measured = forms.performance(held_out / held_out.sum(axis=1, keepdims=True))
    tuning = Tuning(measured.success_probability, held_out, device, selector.solved.fingerprint)
    return replace(record, tuning=tuning)
