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
from qiskit_optdetect.execution import choice, jobs, learning
from qiskit_optdetect.execution.counting import ShotKeeping
from qiskit_optdetect.execution.experiment import Experiment, checked_shots
from qiskit_optdetect.execution.state_experiment import prepared
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis.decoding import confidence
from qiskit_optdetect.synthesis.decoding.decoders import first_rule
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit, Tuning
from qiskit_optdetect.synthesis.selection import CircuitSelector

MAX_CANDIDATES = 12
_CHOOSING_SHARE = 2 / 3
# To show that a rare error stays within its bound takes more shots than to choose a circuit.
_CHOOSING_SHARE_UNDER_CONSTRAINTS = 1 / 3


def tuned(
    selector: CircuitSelector, shots: int, runner: Runner, site: Site, rng: np.random.Generator
) -> QuantumCircuit:
    """The best circuit on a device. See `DiscriminationResult.tune`."""
    shots = whole_number(checked_shots(shots, selector.solved), "shots", 2)
    records = _candidates(selector, runner, site, shots)
    num_bits = sum(record.decoder.num_bits for record in records)
    require_memory(
        2 * shots * len(selector.solved.source) * num_bits, "Keeping these shots", "Use fewer."
    )

    def build(runner: Runner) -> list[Experiment]:
        experiments, optimum = [], Confusion(selector.solved.confusion)
        for record in records:
            trial, on, noise, wanted = prepared(selector, record, shots, runner, site, rng)
            experiments.append(trial.experiment(on, noise, optimum, wanted, predicts_noise=False))
        _announce(experiments, runner)
        return experiments

    def conclude(countings: list[ShotKeeping]) -> QuantumCircuit:
        bits = [each.bits() for each in countings]
        return selector.exported(_chosen(selector, records, bits, runner.device.name))

    return jobs.run(build, runner, rng, ShotKeeping, conclude)


def _choosing_shots(selector: CircuitSelector, shots: int) -> int:
    """How many of a state's shots choose the circuit. The others measure it."""
    has_bounds = any(not each.exact for each in selector.solved.scoring.constraints)
    share = _CHOOSING_SHARE_UNDER_CONSTRAINTS if has_bounds else _CHOOSING_SHARE
    return max(1, int(share * shots))


def _candidates(
    selector: CircuitSelector, runner: Runner, site: Site, shots: int
) -> list[MeasurementCircuit]:
    """The circuits that "noise_aware" would compare, from the shortest to the exact one.

    If there are too many, only a dozen are kept.
    """
    representations = selector.representations
    choice.require_linear(selector, site, "tune")
    if representations.is_wide and not representations.has_inexact_circuits:
        raise InvalidInputError(
            f"tune has no circuits to choose from. {selector.why_only_exact()} Use "
            "to_circuit(backend=...)."
        )
    measuring_shots = shots - _choosing_shots(selector, shots)
    compares = selector.solved.scoring.is_linear
    records = selector.candidates(CircuitRequest(site, compares=compares, shots=measuring_shots))
    if not runner.can_branch:
        records = [record for record in records if not record.is_dynamic]
    if not _is_one_series(selector):
        return records
    records.sort(key=lambda record: record.two_qubit_gates)
    if selector.solved.scoring.form is Form.UNCONSTRAINED:
        # More gates are worth shots only if they gain something without noise.
        ideal = [selector.merit(representations.ideal_confusion(record)) for record in records]
        gains_more = np.diff(ideal, prepend=-np.inf) > tolerances.BUDGET
        records = [record for record, more in zip(records[:-1], gains_more) if more] + records[-1:]
    if len(records) <= MAX_CANDIDATES:
        return records
    # Among short circuits, one gate matters more. So the steps start at 1, and grow.
    steps = np.arange(MAX_CANDIDATES)
    places = steps + (len(records) - MAX_CANDIDATES) * steps**2 // steps[-1] ** 2
    return [records[place] for place in places]


def _is_one_series(selector: CircuitSelector) -> bool:
    """Whether the candidates differ only in their number of gates. Wide products have two kinds."""
    return not selector.representations.is_wide or selector.representations.marginals is None


def _announce(experiments: list[Experiment], runner: Runner) -> None:
    """Say what the batch takes. Where shots cost nothing, that is only logged."""
    total = sum(len(each) * each.shots_per_pub for each in experiments)
    logging.getLogger("qiskit_optdetect").log(
        logging.INFO if runner.is_simulator else logging.WARNING,
        f"tune runs {total:,} shots on {runner.device.name}, for {len(experiments)} candidates.",
    )


def _chosen(
    selector: CircuitSelector, records: list[MeasurementCircuit], bits: list[Array], device: str
) -> MeasurementCircuit:
    """The best circuit with its best decoder, and its success in the shots that were held out."""
    representations, scoring = selector.representations, selector.solved.scoring
    shots = min(seen.shape[1] for seen in bits)
    split = _choosing_shots(selector, shots)
    choosing = [seen[:, :split] for seen in bits]
    aim = confidence.tightened(scoring, shots - split)
    options = []
    for record, seen in zip(records, choosing):
        patterns = selector.family_of(record).ideal_patterns(record)
        options.append(learning.rules(first_rule(record.decoder), seen, aim, patterns))
    mixtures = [
        learning.safe_mixture(scoring, rules, seen, shots - split)[0]
        for rules, seen in zip(options, choosing)
    ]
    best = int(np.argmax([each.merit for each in mixtures]))
    if len(records) > 1 and scoring.form is Form.UNCONSTRAINED:
        counts = [learning.counts(each.decoder, seen) for each, seen in zip(mixtures, choosing)]
        # Only circuits of one family lose to noise alike, by their number of gates.
        series = records if _is_one_series(selector) else records[-1:]
        ideals = [representations.ideal_confusion(record) for record in series]
        gates = [record.two_qubit_gates for record in series]
        best = learning.best_candidate(
            np.array(counts), scoring.gains.table, np.array(ideals), gates
        )

    decoder, fresh = mixtures[best].decoder, bits[best][:, split:]
    if scoring.constraints:  # The fresh shots set the chances of the rules, and nothing else.
        mixture, observed, margins = learning.safe_mixture(
            scoring, options[best], fresh, fresh.shape[1]
        )
        circuits = f"circuit on {device}, with 95% confidence from these shots,"
        selector.require_met(observed, circuits, "Use more shots", margins)
        decoder = mixture.decoder
    record = replace(records[best], decoder=decoder, method="tuned")
    if record.performance is None or record.decoder is not records[best].decoder:
        record = selector.family_of(record).with_figures(record)
    held_out = learning.counts(record.decoder, fresh)
    measured = representations.performance(held_out / held_out.sum(axis=1, keepdims=True))
    tuning = Tuning(measured.success_probability, held_out, device, selector.solved.fingerprint)
    return replace(record, tuning=tuning)
