"""What a result and a run show when they are printed."""

import json
import textwrap
from itertools import groupby, islice
from typing import TypeVar, get_args

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import bits_for
from qiskit_optdetect.execution import statistics
from qiskit_optdetect.execution.tally import Tally
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.reporting import elements
from qiskit_optdetect.reporting.tables import MAX_ROWS, Rows, Summary, number, shortened
from qiskit_optdetect.solvers.channels.bounds import ProbeBound
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.solvers.two_parties.directions import DirectionProof
from qiskit_optdetect.solvers.two_parties.solved import SolvedForTwoParties
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.scoring import Form, Kind, Scoring, Strategy
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, MixedDecoder, TableDecoder

_LONGEST_PARAMETER = 48
_MAX_TABULATED = 1000
_MAX_HARDEST = 5
_Figure = TypeVar("_Figure")
_MAX_SHOWN_ENTRIES = 2**16


def of_source(source: Source) -> Summary:
    """Each state's name, prior and content."""
    title = f"Ensemble of {len(source)} state{'s' * (len(source) > 1)} {source.space}"
    rows: Rows = [["state", "prior", ""]]
    for label, prior, text in zip(source.labels, source.priors, _state_texts(source)):
        rows.append([label, number(prior, 4), text])
    notes = [line for x in source.read_as for line in textwrap.wrap(f"Read as {x}.", 100)]
    return Summary(title, [shortened(rows, len(source))], True, notes)


def _state_texts(source: Source) -> list[str]:
    space, count = source.space, min(len(source), MAX_ROWS)
    copies = space.qubit_copies()
    if copies is not None:
        return [
            f"each {elements.state_text(block, (2,))}" for block in copies.single.blocks()[:count]
        ]
    ranks = source.states.ranks[:count]
    if not space.has_amplitudes or space.dim * ranks.max() > _MAX_SHOWN_ENTRIES:
        return ["pure" if rank == 1 else f"mixed, rank {rank}" for rank in ranks]
    rows = space.amplitudes(source.states.rows[: ranks.sum()].conj()).conj()
    return [elements.state_text(block, space.dims) for block in Factors(rows, ranks).blocks()]


def of_result(solved: Solved) -> Summary:
    """The overall figures, then those of each state."""
    scoring, source = solved.scoring, solved.source
    figures = {"success probability": solved.probability("success")}
    if scoring.name is not None:
        figures[scoring.name] = solved.objective
    if scoring.inconclusive:
        figures["inconclusive"] = solved.probability("inconclusive")
    figures["error probability"] = solved.probability("error")
    figures = meaningful(scoring, figures)
    overall: Rows = [["", ""], *([name, number(x, 9)] for name, x in figures.items())]
    if solved.is_error_unresolved:
        overall.append(["least possible error", "not resolved by the gap"])
    if solved.unresolved_failure is not None:
        name = "miss" if scoring.form is Form.NEYMAN_PEARSON else "failure"
        overall.append([name, number(solved.unresolved_failure, 9)])
        overall.append([f"least possible {name}", "not resolved by the gap"])
    overall.append(["certified gap", f"{solved.gap:.1e}"])
    states = _families(solved) if scoring.has_families else _states(solved)
    title = (
        f"{_named(solved.strategy)} for {len(source)} states {source.space} "
        f"(solver: {solved.solution.solver})"
    )
    if isinstance(solved, SolvedForTwoParties) and scoring.is_one_way:
        return Summary(title, [_local_figures(solved), states], notes=_protocol(solved))
    return Summary(title, [overall, states])


def meaningful(scoring: Scoring, figures: dict[str, _Figure]) -> dict[str, _Figure]:
    """The overall `figures` that say something about this strategy, in the order to show them."""
    if scoring.is_undecided.any():
        return {name: x for name, x in figures.items() if name in (scoring.name, "inconclusive")}
    if scoring.has_families:  # The others are means over the members, which promise nothing.
        means = {f"mean {name}": x for name, x in figures.items() if name != scoring.name}
        return {str(scoring.name): figures[str(scoring.name)], **means}
    return figures


def _states(solved: Solved) -> Rows:
    scoring, source = solved.scoring, solved.source
    columns = {"prior": source.priors, "success": solved.successes}
    if scoring.inconclusive and scoring.correct is None:
        columns["confidence"] = scoring.confidences(source.priors, solved.confusion)
    if solved.least_favorable_priors is not None:
        columns["least favourable prior"] = solved.least_favorable_priors.round(6)
    rows = [
        [label, *(number(values[i], 4) for values in columns.values())]
        for i, label in enumerate(source.labels[:MAX_ROWS])
    ]
    for i in np.flatnonzero(scoring.is_undecided[:MAX_ROWS]):
        rows[i][2] = "no right answer"
    return shortened([["state", *columns], *rows], len(source))


def _families(solved: Solved) -> Rows:
    """Each family's least success, and the members that decide the optimum or a constraint."""
    scoring, labels = solved.scoring, np.array(solved.source.labels)
    prices = np.abs(scoring.lagrangian(solved.solution.prices)).max(axis=1)
    errors = (scoring.weights("error", np.ones(len(labels))) * solved.confusion).sum(axis=1)
    rows: Rows = [
        ["family", "members", "least success", "most errors", "hardest members, by index"]
    ]
    for name in scoring.outcomes[:MAX_ROWS]:
        members = np.flatnonzero(labels == name)
        successes = solved.successes[members]
        order = members[np.argsort(-prices[members].round(6), kind="stable")]
        hardest = order[prices[order] > tolerances.HARDEST] if solved.is_resolved else order[:0]
        listed = [*map(str, hardest if len(hardest) else [members[successes.argmin()]])]
        listed[_MAX_HARDEST:] = ["..."] * (len(listed) > _MAX_HARDEST)
        figures = number(successes.min(), 4), number(errors[members].max(), 4)
        rows.append([name, str(len(members)), *figures, ", ".join(listed)])
    return shortened(rows, len(scoring.outcomes))


def _local_figures(solved: SolvedForTwoParties) -> Rows:
    kind = "one-way" if isinstance(solved.proof, DirectionProof) else "local"
    bound = min(1.0, np.ceil(1e9 * solved.dual_bound) / 1e9)
    return [
        ["", ""],
        ["success probability, best found", number(solved.probability("success"), 9)],
        [f"no {kind} protocol exceeds", number(bound, 9)],
    ]


def _protocol(solved: SolvedForTwoParties) -> list[str]:
    """What each party does, in the order in which they do it."""
    (first, replies), (own, other) = solved.stages(), solved.parties.subsystems
    lines = [f"The party with the subsystems {own} measures, and sends its outcome:"]
    lines += elements.lines(first)
    for message, reply in zip(first.labels[:MAX_ROWS], replies):
        lines.append(f"After {message}, the party with {other} measures, and names the state:")
        lines += elements.lines(reply, skips_zeros=True)
    return lines


def of_channels(solved: SolvedChannels) -> Summary:
    """The overall figures for channels, the probe, and the figures of each channel."""
    channels, scheme = solved.channels, solved.scheme
    overall, (heading, *rows) = of_result(solved.detector).tables
    overall = [
        *(row for row in overall[:-1] if not row[0].startswith("least possible")),
        ["certified gap", f"{solved.gap:.1e}"],
        ["reference qubits", str(scheme.reference_qubits)],
    ]
    scoring = solved.detector.scoring
    if solved.reference_limit is not None and solved.gap > tolerances.CHANNEL_GAP * scoring.scale:
        row = [each[0] for each in overall].index(scoring.name or "success probability")
        overall[row] = [f"{overall[row][0]}, best found", overall[row][1]]
        bound = scoring.sign * np.ceil(1e9 * solved.dual_bound) / 1e9
        overall[-2] = [f"best {scoring.name or 'success'} with any reference", number(bound, 9)]
    title = (
        f"{_named(solved.detector.strategy)} for {len(channels)} channels from dimension "
        f"{channels.input_dim} to {channels.output_dim}"
    )
    if channels.uses > 1:
        title += f", used {channels.uses:,} times{' in turn' if channels.adaptive else ''}"
    name = "given probe" if type(solved.bound) is ProbeBound else "probe"
    kets = scheme.parts.reshape(len(scheme.parts), -1)
    probe: Rows = [["", ""], [name, elements.state_text(kets.conj(), scheme.probe_dims(channels))]]
    return Summary(
        title, [overall, probe, [[heading[0].replace("state", "channel"), *heading[1:]], *rows]]
    )


def as_plain(solved: Solved | SolvedChannels) -> Plain:
    """A result's strategy and figures, as values that JSON can hold."""
    if isinstance(solved, Solved):
        detector, setup = solved, {}
        sizes = {"solver": solved.solution.solver, "num_states": len(solved.source)}
    else:
        detector, channels, sizes = solved.detector, solved.channels, {}
        setup = {"uses": channels.uses, "adaptive": channels.adaptive}
        setup["reference_qubits"] = solved.scheme.reference_qubits
    source, (lower, upper) = detector.source, solved.bounds
    return {
        **setup,
        **detector.strategy._as_plain(),
        **sizes,
        "labels": list(source.labels),
        "priors": source.priors.tolist(),
        "objective_value": detector.objective,
        **{f"{kind}_probability": detector.probability(kind) for kind in get_args(Kind)},
        "lower_bound": lower,
        "upper_bound": upper,
        "gap": solved.gap,
        "confusion_matrix": detector.confusion.tolist() if len(source) <= _MAX_TABULATED else None,
    }


def _named(strategy: Strategy) -> str:
    """The strategy as it would be typed, with only the parameters that were set."""
    parts = []
    for name, value in strategy._parameters().items():
        if value is not None and value is not False and value != ():
            text = json.dumps(value) if isinstance(value, tuple) else repr(value)
            parts.append(f"{name}={text if len(text) <= _LONGEST_PARAMETER else '[...]'}")
    return type(strategy).__name__ + (f"({', '.join(parts)})" if parts else "")


def of_run(tally: Tally) -> Summary:
    """Each figure as predicted and as observed."""
    scoring, labels = tally.scoring, tally.labels
    figures = {"success probability": tally.weights("success")}
    if scoring.name is not None:
        figures[scoring.name] = scoring.objective_gains.stack
    figures["error probability"] = tally.weights("error")
    if scoring.inconclusive:
        figures["inconclusive"] = tally.weights("inconclusive")
    listed = list(meaningful(scoring, figures).items())
    if scoring.has_families:
        names = scoring.outcomes
        right = Gains(scoring.weights("success", np.ones(len(labels))), is_worst_case=True)
        members = (np.array(labels) == name for name in names)
        rows = ((f"least success in {name}", right.stack[own]) for name, own in zip(names, members))
    else:
        states = np.setdiff1d(range(len(labels)), np.flatnonzero(scoring.is_undecided))
        names = tuple(labels[state] for state in states)
        rows = ((f"success for {labels[i]}", tally.weights("success", i)) for i in states)
    total = len(listed) + len(names)
    listed += islice(rows, MAX_ROWS)
    columns = tally.columns()
    table: Rows = [["", *columns, "95% interval"]]
    for name, weights in listed:
        values = np.round([statistics.estimate(weights, each) for each in columns.values()], 12)
        low, high = statistics.interval(weights, tally.counts)
        table.append([name, *(number(x, 4) for x in values), f"{low:.4f} to {high:.4f}"])
    verdict = "consistent" if tally.is_consistent else "NOT consistent"
    prediction = tally.prediction
    basis = "the prediction" if prediction.noisy is None else "the noise model"
    if prediction.earlier_counts is not None:
        basis = "the counts of tune"
    verdict = f"{verdict} with {basis} (p = {tally.p_value:.2g})"
    if prediction.assumption is not None:
        verdict += f", assuming {prediction.assumption}"
    if tally.prediction.draws is not None:
        verdict += f"; the prediction is drawn at random, within {tolerances.DRAWN:g}"
    if tally.prediction.is_noise_unpredicted:
        verdict = "there is no exact noisy prediction at this size, so the ideal one is shown"
    most = int(tally.counts.sum(axis=1).max())
    shots = f"{tally.shots:,} to {most:,}" if most > tally.shots else f"{most:,}"
    where = f"Run on {tally.backend}, with the qubits {list(tally.layout or ())}"
    place: Rows = [[line] for line in ("", *textwrap.wrap(where, 100)) if tally.layout]
    tables = [shortened(table, total), place, _promises(tally)]
    title = f"{shots} shots for each {tally.item}: {verdict}"
    return Summary(title, [rows for rows in tables if len(rows) > 1])


def _promises(tally: Tally) -> Rows:
    """Each constraint of the strategy, beside what was observed."""
    rows: Rows = [["constraint", "demanded", "observed", "95% interval", ""]]
    for _, alike in groupby(tally.scoring.promises(tally.priors), lambda each: each.name):
        # If many members share a constraint, their largest figure counts.
        promise, *others = alike
        negated = -np.array([each.weights for each in (promise, *others)])
        observed = 0 - statistics.estimate(negated, tally.observed)
        high, low = 0 - np.array(statistics.interval(negated, tally.counts))
        is_broken = promise.bound < low or (promise.exact and promise.bound > high)
        # A single forbidden answer proves that the promise of no errors was broken.
        if promise.forbids:
            is_broken = observed > 0
        figures = [number(observed, 4), f"{low:.4f} to {high:.4f}"]
        rows.append([promise.name, promise.demand, *figures, "BROKEN" * bool(is_broken)])
    return rows


def of_decoder(decoder: Decoder, labels: tuple[str, ...]) -> Summary:
    """What each value of a circuit's register means."""
    if isinstance(decoder, MixedDecoder):
        parts = [of_decoder(rule, labels).tables[0] for rule in decoder.rules]
        chances = ", ".join(f"{chance:.6f}" for chance in decoder.chances)
        return Summary(f"For each shot, draw one of these rules, with the chances {chances}", parts)
    if not isinstance(decoder, TableDecoder):
        names: Rows = [[str(index), label] for index, label in enumerate(labels[:MAX_ROWS])]
        title = f"The outcome is the best guess from the likelihoods of {decoder.num_bits} bits"
        return Summary(title, [shortened([["outcome", "meaning"], *names], len(labels))])
    outcomes = decoder.table.tolist()
    digits = bits_for(len(outcomes))
    heading = "register" if decoder.parities is None else "parity of the register"
    rows: Rows = [[heading, "outcome", "meaning"]]
    for index, outcome in enumerate(outcomes[:MAX_ROWS]):
        rows.append([f"{index:0{digits}b}", str(outcome), labels[outcome]])
    return Summary("Outcome table", [shortened(rows, len(outcomes))])
