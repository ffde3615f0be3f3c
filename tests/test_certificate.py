"""A check that cannot fail proves nothing. So each case here breaks one condition."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import random_quantum_channel

from qiskit_optdetect import (
    Certificate,
    ChannelDiscrimination,
    DiscriminationResult,
    Ensemble,
    OptDetectError,
    OptDetectWarning,
    library,
)
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.solvers.channels.bounds import AngleBound
from qiskit_optdetect.solvers.sdp import Face
from qiskit_optdetect.strategies import Custom, ErrorMargin, MinimumError, OneWayLOCC, Unambiguous
from tests import structured_ensembles as structured
from tests.reference import random_problem, solve

STRATEGIES = [MinimumError(), Unambiguous(), ErrorMargin(0.02), MinimumError(ppt=[0])]
NOISY = Ensemble.from_bloch([(0, 0, 0.9), (0.2, 0, 0.85), (0.05, 0.22, 0.8)], [0.5, 0.3, 0.2])
TWINS = structured.drawn_states(4, 1, [1, 1, 2])
CHANNELS = [random_quantum_channel(2, rank=rank, seed=rank) for rank in (1, 2)]
PROBLEMS = {
    "plain": lambda: solve(*random_problem(4, 3)),
    "minimax": lambda: solve(*random_problem(3, 3, 2), strategy="minimax"),
    "loose margin": lambda: solve(*random_problem(4, 3), strategy=ErrorMargin(0.9)),
    "ppt": lambda: solve(*random_problem(4, 3), strategy=MinimumError(ppt=[0])),
    "ppt face": lambda: solve(random_problem(4, 3)[0], strategy=Unambiguous(ppt=[0])),
    "twins": lambda: solve(TWINS, strategy=structured.cross_qsd(np.full(3, 1 / 3))),
    "copies": lambda: solve(NOISY.copies(30)),
    "copies with a margin": lambda: solve(NOISY.copies(6), strategy=ErrorMargin(0.1)),
    "pure copies": lambda: solve(Ensemble(["0", [0.96, 0.28]]).copies(20)),
    "wide": lambda: solve(["0" * 14, "0" * 13 + "+"]),
    "bins": lambda: solve(list(map(np.diag, np.random.default_rng(0).dirichlet([1] * 64, 3)))),
    "one way": lambda: solve(*random_problem(4, 3), strategy=OneWayLOCC([0])),
    "qutrit first": lambda: solve(structured.tiles()[:2], strategy=OneWayLOCC([0])),
    "extended": lambda: solve(*random_problem(4, 3), strategy=MinimumError(ppt=[0], extension=2)),
    "channels": lambda: ChannelDiscrimination(CHANNELS).solve(),
    "tester": lambda: ChannelDiscrimination(CHANNELS, strategy="minimax").solve(),
    "in turn": lambda: ChannelDiscrimination(["I", RZGate(0.3)], uses=3, adaptive=True).solve(),
}


@cache
def solved(name):
    return PROBLEMS[name]()._solved


def changed(record, path, change):
    """A copy of `record` in which the part at that dotted `path` has been through `change`."""
    if not path:
        return change(record)
    name, _, rest = path.partition(".")
    if name.isdigit():
        items = list(record)
        items[int(name)] = changed(items[int(name)], rest, change)
        return tuple(items)
    new = {name: changed(getattr(record, name), rest, change)}
    return record._replace(**new) if isinstance(record, tuple) else replace(record, **new)


def times(factor):
    return lambda value: factor * value


def plus(term):
    return lambda value: value + term


def become(value):
    return lambda _: value


def claiming(name, change):
    """The same record, with another figure than follows from it."""

    def forge(record):
        copy = replace(record)
        vars(copy)[name] = change(getattr(record, name))
        return copy

    return forge


def assert_fails(record, fault):
    with pytest.raises(OptDetectError, match=f"does not hold: .*{fault}"):
        Certificate(record).check()


@pytest.mark.parametrize("strategy", STRATEGIES, ids=str)
@pytest.mark.parametrize(
    ("path", "change", "fault"),
    [
        ("solution.duals.0.operator", times(1 - 1e-6), "dual point is infeasible"),
        ("solution.povms.0.rows", times(1 + 1e-9), "sum to the identity"),
        ("", claiming("primal_value", plus(1e-9)), "does not reach"),
        ("", claiming("feasible_value", plus(1e-9)), "does not reach"),
        ("", claiming("dual_bound", plus(-1e-9)), "does not prove"),
        ("problem.source", become(Ensemble(*random_problem(4, 3, 1, 9))._source), "other states"),
    ],
)
def test_a_spoiled_certificate_fails(strategy, path, change, fault):
    certificate = solve(*random_problem(4, 3), strategy=strategy).certificate
    assert certificate.check()
    if fault == "does not prove" and strategy == MinimumError(ppt=[0]):
        change = claiming("dual_bound", plus(-1e-6))
    assert_fails(changed(certificate._solved, path, change), fault)


def skewed(operator):
    """The lower triangle is all that an eigensolver reads."""
    return operator + np.triu(np.ones_like(operator), 1)


def without_last(items):
    return items[:-1]


def too_few_outcomes(povm):
    return Factors(povm.rows, np.array([len(povm.rows)]))


def with_a_negative_share(record):
    """Shares that sum to 1, and an X that is feasible for them."""
    record = changed(record, "solution.duals.0.prices.mixture", become(np.array([1.1, -0.1, 0])))
    return changed(record, "solution.duals.0.operator", plus(2 * np.eye(3)))


def with_a_negative_witness(record):
    """It lowers what X has to dominate, and so the bound."""
    record = changed(record, "solution.duals.0.witnesses", plus(-1e-8 * np.eye(4)))
    return changed(record, "solution.duals.0.operator", plus(-1e-8 * np.eye(4)))


def with_a_negative_multiplier(record):
    record = changed(record, "solution.duals.0.prices.multipliers", become(np.array([-0.1])))
    return changed(record, "solution.duals.0.operator", plus(np.eye(3)))


def with_half_the_shares(record):
    record = changed(record, "solution.duals.0.prices.mixture", times(1 - 1e-8))
    return changed(record, "solution.duals.0.operator", times(1 - 1e-8))


def with_an_unused_step(steps):
    return (*steps, changed(steps[0], "repeats", become(0)))


def turned(operators):
    turn = np.eye(4) + 1e-7 * (np.eye(4, k=1) - np.eye(4, k=-1))
    return turn @ operators @ turn.T


FORGERIES = [
    # The states
    ("plain", "problem.source.states.ranks", plus(1), "ranks do not fit"),
    ("plain", "problem.source.states.ranks", times(1.0), "ranks do not fit"),
    ("plain", "problem.source.states.ranks", become(np.array([3, -1, 1])), "ranks do not fit"),
    ("plain", "problem.source.states.rows", lambda rows: rows[:, :, None], "ranks do not fit"),
    ("plain", "problem.source.labels", become((0, 1, 2)), "one label"),
    ("plain", "problem.source.circuits", become((QuantumCircuit(3),) * 3), "another width"),
    ("plain", "problem.source.space", become(Space((-2, -2))), "subsystems"),
    ("plain", "problem.source.space", become(Space((3,))), "subsystems"),
    ("plain", "problem.source.labels", without_last, "one label"),
    ("plain", "problem.source.errors", plus(-1e-3), "state errors"),
    ("plain", "problem.source.priors", times(1.001), "priors sum"),
    ("plain", "problem.source.states.rows", times(1.001), "trace"),
    ("wide", "problem.source.space.dims", without_last, "tensors"),
    ("wide", "problem.source.states.rows", lambda rows: np.pad(rows, [(0, 0), (0, 1)]), "tensors"),
    ("pure copies", "problem.source.space.count", times(1.0), "not described"),
    (
        "pure copies",
        "problem.source.states",
        lambda states: Factors.from_blocks(states.blocks()[:1]),
        "not described",
    ),
    ("pure copies", "problem.source.space.count", plus(1), "overlaps of the copies"),
    ("pure copies", "problem.source.space.count", become(0), "not described"),
    # The spans
    ("plain", "problem.spans.0.discarded", plus(-1e-3), "losses of the span"),
    ("plain", "problem.spans.0.basis", times(1 + 1e-9), "not orthonormal"),
    ("plain", "problem.spans.0.states.rows", times(1 - 1e-9), "other states"),
    ("plain", "problem.spans.0.states.ranks", become(np.array([2, 0, 1])), "other states"),
    (
        "plain",
        "problem.spans.0.basis",
        lambda basis: np.pad(basis, [(0, 0), (0, 1)]),
        "other states",
    ),
    ("copies", "problem.spans", without_last, "one span for each block"),
    ("bins", "problem.groups", lambda groups: np.append(-1, groups[1:]), "these blocks"),
    # The POVM
    ("plain", "solution.povms.0", too_few_outcomes, "one operator for each outcome"),
    ("plain", "solution.povms.0.ranks", plus(1), "one operator for each outcome"),
    (
        "plain",
        "solution.povms.0",
        lambda povm: Factors(np.eye(2), np.array([1, 1, 0])),
        "one operator",
    ),
    ("copies", "solution.povms", without_last, "one POVM for each span"),
    ("copies", "solution.povms.3.rows", times(1 + 1e-9), "sum to the identity"),
    (
        "copies with a margin",
        "solution.povms.1",
        lambda p: Factors.always(0, 4, p.dim),
        "constraint",
    ),
    # The dual point
    ("plain", "solution.duals.0.operator", times(-1), "dual point is infeasible"),
    ("plain", "solution.duals.0.operator", skewed, "not Hermitian"),
    ("copies", "solution.duals.3.operator", times(1 - 1e-6), "dual point is infeasible"),
    (
        "copies with a margin",
        "solution.duals.2.operator",
        plus(-1e-8 * np.eye(3)),
        "dual point is infeasible",
    ),
    ("minimax", "", with_half_the_shares, "sign or size"),
    ("minimax", "", with_a_negative_share, "sign or size"),
    ("loose margin", "", with_a_negative_multiplier, "sign or size"),
    ("ppt", "", with_a_negative_witness, "sign or size"),
    # The face
    (
        "twins",
        "solution.duals.0.face.zeros",
        lambda zeros: zeros | np.eye(3, 4, dtype=bool),
        "imply",
    ),
    ("plain", "solution.duals.0.face", become(Face(np.eye(3, dtype=bool))), "imply"),
    ("ppt face", "solution.duals.0.face.exposers", turned, "dual point is infeasible"),
    ("ppt face", "solution.duals.0.face.interiors", times(-1), "dual point is infeasible"),
    # Two parties
    ("one way", "problem.source.priors", times(1.001), "priors sum"),
    ("one way", "problem.spans.0.states.rows", times(1 - 1e-9), "other states"),
    ("one way", "solution.povms.0.rows", times(1 + 1e-9), "sum to the identity"),
    ("one way", "", claiming("primal_value", plus(1e-9)), "does not reach"),
    ("one way", "", claiming("dual_bound", plus(-1e-9)), "does not prove"),
    ("one way", "origin.first.ranks", plus(1), "no POVM of its party"),
    ("one way", "origin.second", without_last, "no POVM of its party"),
    ("one way", "origin.second.0.rows", times(1.001), "no POVM of its party"),
    ("one way", "origin.second", lambda povms: povms[::-1], "not what the parties measure"),
    ("one way", "origin", lambda _: solved("extended").origin, "no protocol"),
    ("extended", "origin.operators", skewed, "not positive"),
    ("extended", "origin.operators", plus(-1e-6 * np.eye(6)), "not positive"),
    ("extended", "origin.operators", without_last, "not what the parties measure"),
    ("extended", "proof", lambda _: solved("one way").proof, "narrower kind"),
    ("qutrit first", "proof", lambda _: solved("one way").proof, "narrower kind"),
    ("extended", "proof.witnesses", times(2), "narrower kind"),
    # Channels
    ("channels", "channels.uses", become(0), "number of uses"),
    ("channels", "channels.uses", times(1.0), "number of uses"),
    ("channels", "channels.kraus", without_last, "one channel"),
    ("channels", "channels.adaptive", become(None), "adaptive"),
    ("channels", "channels.errors", plus(-1e-3), "one error"),
    ("channels", "channels.outputs", become((3,)), "subsystems"),
    ("channels", "channels.kraus.1", times(1.001), "preserve the trace"),
    ("channels", "scheme.probe", times(1.01), "not normalised"),
    ("channels", "scheme.probe", lambda probe: probe[:, ::-1], "other states"),
    ("channels", "channels.priors", become(np.array([0.4, 0.6])), "other priors"),
    ("channels", "bound.value", plus(-1e-6), "exceeds the bound"),
    ("channels", "bound.dual", times(0.99), "does not prove"),
    ("channels", "bound.span", times(1 + 1e-9), "does not prove"),
    ("channels", "bound", lambda bound: AngleBound(bound.value), "does not prove"),
    ("channels", "detector.solution.duals.0.operator", times(0.99), "dual point is infeasible"),
    ("tester", "bound.dual.operator", times(1 - 1e-6), "does not prove"),
    ("tester", "bound", lambda _: solved("channels").bound, "does not prove"),
    ("in turn", "scheme.steps", become(()), "one step between"),
    ("in turn", "scheme.steps", with_an_unused_step, "one step between"),
    ("in turn", "scheme.steps.0.isometry", times(1.01), "no isometry"),
]


@pytest.mark.parametrize(("name", "path", "change", "fault"), FORGERIES)
def test_each_condition_is_checked(name, path, change, fault):
    assert Certificate(solved(name)).check()
    assert_fails(changed(solved(name), path, change), fault)


@pytest.mark.parametrize(
    ("strategy", "fault"),
    list(zip(STRATEGIES[1:], ["subspace", "constraint", "transpose"])),
    ids=str,
)
def test_a_povm_that_breaks_the_strategy_fails(strategy, fault):
    states, priors = random_problem(4, 4)
    record = solve(states, priors, strategy=strategy)._solved
    (free,) = solve(states, priors)._solved.solution.povms
    ranks = np.pad(free.ranks, (0, record.scoring.num_outcomes - len(free)))
    assert_fails(changed(record, "solution.povms.0", become(replace(free, ranks=ranks))), fault)


def test_a_povm_far_above_its_bound_fails(monkeypatch):
    """Weak duality rules that out, so it is the net under any fault that the other checks miss."""
    monkeypatch.setattr("qiskit_optdetect.solvers.solved.dual_fault", lambda *_: None)
    assert_fails(
        changed(solved("plain"), "solution.duals.0.operator", times(0.9)), "exceeds the bound"
    )


def test_a_bound_for_uses_side_by_side_proves_nothing_in_turn():
    record = ChannelDiscrimination(CHANNELS, uses=2).solve()._solved
    assert record.bound.recomputed(record.channels, record.detector) < 1 + 1e-8
    in_turn = replace(record.channels, adaptive=True)
    assert record.bound.recomputed(in_turn, record.detector) == np.inf


def test_a_span_of_channels_must_be_orthonormal():
    record = solved("channels")
    stretched = changed(record.bound, "span", times(2))
    assert stretched.recomputed(record.channels, record.detector) == np.inf


def test_a_dropped_spectrum_enters_the_bound():
    faint = np.full(63, 9e-15)
    first = np.diag([1 - faint.sum(), *faint])
    result = solve([first, np.diag([1] + [0] * 63)])
    assert result.ensemble.ranks == (1, 1)
    assert result.certificate.upper_bound >= 0.5 + faint.sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, "error-margin:0.1"])
@pytest.mark.filterwarnings("ignore:The certified gap")
def test_skipped_rows_enter_both_bounds(strategy, monkeypatch):
    """With rows of a weight that shows, the bounds still have to enclose the optimum."""
    optimum = solve(NOISY.copies(8), strategy=strategy).objective_value
    monkeypatch.setattr("qiskit_optdetect.solvers.blocks.solving._SKIPPED_SHARE", 1e7)
    result = solve(NOISY.copies(8), strategy=strategy)
    assert result.certificate.lower_bound + 1e-4 < optimum < result.certificate.upper_bound
    np.testing.assert_allclose(result.confusion_matrix.sum(axis=1), 1, atol=1e-12)
    probabilities = result.povm.probabilities(result.ensemble)
    np.testing.assert_allclose(probabilities, result.confusion_matrix, atol=1e-12)
    assert result.certificate.check()


def test_what_the_span_leaves_out_enters_the_bound():
    record = changed(solved("plain"), "problem.spans.0.discarded", plus(1e-4))
    assert Certificate(record).upper_bound >= Certificate(solved("plain")).upper_bound + 2e-4


def penalised(penalty, unit=1):
    gains = unit * np.array([[0.5, -penalty, 0], [-penalty, 0.5, 0]])
    return solve(["0", "+"], strategy=Custom(gains, inconclusive=True))


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_a_large_penalty_does_not_make_everything_optimal(unit):
    result = penalised(2e6, unit)
    assert not result.evaluate([0 * np.eye(2), 0 * np.eye(2), np.eye(2)]).is_optimal
    assert result.evaluate(result.povm).is_optimal


def test_a_gap_that_hides_the_answer_warns():
    with pytest.warns(OptDetectWarning, match="certified gap"):
        result = penalised(1e12)
    assert result.certificate.upper_bound >= 1 - 0.5**0.5
    assert not result.evaluate([0 * np.eye(2), 0 * np.eye(2), np.eye(2)]).is_optimal


def redundant_equalities():
    """Multipliers of opposite sign cancel, however large they are."""
    rate = np.outer([0.5, 0.5], [0, 0, 1])
    return Custom(np.eye(2, 3) / 2, equal=[(rate, 0.3), (rate, 0.3)], inconclusive=True)


PROBLEMS["twice the same"] = lambda: solve(["0", "+"], strategy=redundant_equalities())
PROOF_PARTS = {
    "plain": ["solution.duals.0.operator"],
    "minimax": ["solution.duals.0.operator", "solution.duals.0.prices.mixture"],
    "twice the same": ["solution.duals.0.operator", "solution.duals.0.prices.multipliers"],
    "copies with a margin": ["solution.duals.1.operator", "solution.duals.0.prices.multipliers"],
    "ppt": ["solution.duals.0.operator", "solution.duals.0.witnesses"],
    "ppt face": ["solution.duals.0.witnesses", "solution.duals.0.face.exposers"],
    "one way": ["solution.duals.0.operator", "proof.duals"],
    "extended": ["solution.duals.0.operator", "proof.witnesses.0"],
    "channels": ["bound.dual"],
    "tester": ["bound.dual.operator", "bound.dual.prices.mixture"],
}


def enormous(size, alternates):
    """A multiple of the identity, or of a row of ones, perhaps with every other sign flipped."""

    def change(part):
        signs = (-1.0 if alternates else 1.0) ** np.arange(part.shape[-1])
        return np.zeros(part.shape) + size * (signs if part.ndim == 1 else np.diag(signs))

    return change


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", PROOF_PARTS)
def test_huge_and_non_finite_entries_prove_no_false_bound(name):
    """Each forgery may be refused or accepted, but an accepted one still bounds the optimum."""
    honest, paths = solved(name), PROOF_PARTS[name]
    optimum = Certificate(honest).lower_bound
    changes = [lambda part: part, times(0.5)] + [
        enormous(sign * size, alternates)
        for size in (1e13, 1e20, 1e308, np.inf, np.nan)
        for sign, alternates in ((1, False), (-1, False), (1, True))
    ]
    refused = 0
    for chosen in product(changes, repeat=len(paths)):
        record = honest
        for path, change in zip(paths, chosen):
            record = changed(record, path, change)
        try:
            if hasattr(record, "bound"):  # A forger states the lowest bound that passes.
                value = record.bound.recomputed(record.channels, record.detector)
                record = changed(record, "bound.value", become(value))
                proved = Certificate(record).check() and record.dual_bound
            else:
                # With a poor POVM, nothing but the proof would hold the bound up.
                Certificate(record).check()
                proved = claiming("primal_value", become(-np.inf))(record).dual_bound
            assert proved >= optimum - 1e-9
        except (OptDetectError, np.linalg.LinAlgError):
            refused += 1
    assert refused


def test_huge_directions_cannot_cancel_to_a_low_bound(tmp_path):
    result = solve(library.trine().copies(2), strategy=OneWayLOCC([0]))
    always = Factors.always(0, 3, 2)
    protocol = result._solved.origin._replace(
        first=Factors(np.eye(2), np.ones(2, int)), second=(always, always)
    )
    record = replace(result._solved, origin=protocol)
    record = changed(record, "solution.povms.0", become(Factors.always(0, 3, 4)))
    record = changed(record, "solution.duals.0.operator", become(np.eye(2) / 6.01))
    record = changed(record, "proof.duals", enormous(-1e20, False))
    DiscriminationResult(record).save(tmp_path / "forged")
    certificate = DiscriminationResult.load(tmp_path / "forged").certificate
    assert certificate.lower_bound == pytest.approx(1 / 3)
    assert certificate.upper_bound >= result.success_probability


def test_huge_multipliers_cannot_hide_an_infeasible_operator():
    record = changed(
        solved("twice the same"), "solution.duals.0.prices.multipliers", enormous(1e20, True)
    )
    record = changed(record, "solution.duals.0.operator", times(0))
    assert (
        claiming("primal_value", become(0))(record).dual_bound >= solved("twice the same").objective
    )


def test_a_negative_witness_of_an_extension_lowers_no_bound():
    """It would lower what Y has to dominate, so that a smaller Y looked feasible."""
    record = solved("extended")
    forged = changed(record, "proof.witnesses.0", lambda w: w - 0.01 * np.eye(w.shape[-1]))
    forged = changed(forged, "solution.duals.0.operator", plus(-0.01 * np.eye(4)))
    assert claiming("primal_value", become(0))(forged).dual_bound >= record.primal_value
