"""The best reading of a circuit's bit patterns, under a strategy's constraints.

Let Q[x, i] be the chance of the pattern x when state i is sent, and R[x, j] the share of the shots
with that pattern that get the answer j. The confusion matrix P = QᵀR is linear in R. So the best R
solves a linear program, and its multipliers put a price on each constraint.

At those prices, each pattern gets the answer that gains most. Only where two answers tie are the
shots shared between them, by chance. Without constraints there are no prices and no such ties.
See "Constraints on a device" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import independent_bits, tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.strategies.objective import Prices, full_gains
from qiskit_optdetect.strategies.scoring import Form, Scoring
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, MixedDecoder, Rule, TableDecoder

# The cost of missing a constraint by as much as its bound. It is so high that no gain makes up for
# a miss. Unlike a hard constraint, it lets an infeasible program say how near it comes.
_PENALTY = 1e6
_MAX_RULES = 40
# The program always has a solution, but the first method can stall when constraints are nearly
# parallel. A rougher answer from a later method does no harm, because its merit is computed again.
_LP_SETTINGS: list[tuple[str, Plain]] = [
    ("highs", {"primal_feasibility_tolerance": tolerances.EQUALITY / 10, "presolve": False}),
    ("highs-ipm", {"primal_feasibility_tolerance": tolerances.EQUALITY / 10}),
    ("highs", {}),
]


class Reading(NamedTuple):
    """The solution of that linear program."""

    #: R, with a row for each pattern.
    shares: Array
    prices: Prices
    #: The objective as a share of its range, less the penalty for any constraint that is missed.
    merit: float


class Mixture(NamedTuple):
    """The best way to draw among some rules."""

    decoder: Decoder
    #: The chance of each of those rules, also of any that the decoder leaves out.
    chances: Array
    #: As for a `Reading`.
    merit: float


def best_reading(scoring: Scoring, probabilities: Array) -> Reading:
    """The best R for the `probabilities` Q, which have a row for each pattern."""
    figures = np.einsum("xi,fij->fxj", probabilities, weights_of(scoring))
    return _best_shares(scoring, figures)


def best_table(scoring: Scoring, decoder: TableDecoder, probabilities: Array) -> Decoder:
    """The best decoder for the same bits as `decoder`, if the patterns have the chances Q."""
    shares = best_reading(scoring, probabilities).shares
    # Imagine one random number between 0 and 1 that picks the answer for every pattern. Only a few
    # different tables can result, and their mixture equals R.
    limits = np.cumsum(shares, axis=1)[:, :-1]
    cuts = np.unique([0.0, *limits.clip(0, 1).ravel(), 1.0])
    tables = [(limits <= cut).sum(axis=1) for cut in cuts[:-1]]
    rules = [replace(decoder, table=table) for table in tables]
    confusions = [rule.by_outcome(probabilities.T) for rule in rules]
    return best_mixture(scoring, rules, np.array(confusions)).decoder


def best_mixture(
    scoring: Scoring, rules: Sequence[Rule], confusions: Array, margins: Array | None = None
) -> Mixture:
    """The best decoder that draws one of the `rules` for each shot.

    Args:
        scoring: The strategy.
        rules: Decoders that leave nothing to chance.
        confusions: The confusion matrix of each.
        margins: As constraints by rules: how much larger than in its confusion matrix a figure
            may really be. The constraints then hold even so.
    """
    figures = np.einsum("fij,rij->fr", weights_of(scoring), confusions)
    if margins is not None:
        figures[scoring.num_objectives :] += margins
    merits = [merit_of(scoring, column) for column in figures.T]
    best = int(np.argmax(merits))
    if len(rules) > 1:
        chances, merit = _fewest_rules(scoring, figures)
        if merit > merits[best] + tolerances.WORTH_A_COIN:
            used = np.flatnonzero(chances)
            decoder = MixedDecoder(tuple(rules[index] for index in used.tolist()), chances[used])
            return Mixture(decoder, chances, merit)
    return Mixture(rules[best], np.eye(len(rules))[best], merits[best])


def _fewest_rules(scoring: Scoring, figures: Array) -> tuple[Array, float]:
    """The best chances and their merit, without any rule that gains next to nothing."""
    (chances,), _, merit = _best_shares(scoring, figures[:, None])
    enough = merit - tolerances.WORTH_A_COIN
    for rule in np.argsort(chances):
        others = np.setdiff1d(np.flatnonzero(chances), rule)
        if chances[rule] and len(others) > 1:
            (shares,), _, without = _best_shares(scoring, figures[:, None, others])
            if without >= enough:
                chances, merit = np.bincount(others, shares, len(chances)), without
    return chances, merit


def promising_gains(scoring: Scoring, probabilities: Array) -> tuple[list[Array], float]:
    """Gains at several prices, whose best answers mix into the best reading, and its merit.

    This is column generation, which suits millions of patterns. The best mixture of the rules so
    far gives prices, and the rule that is best at those prices joins them, until it adds nothing.

    Args:
        scoring: The strategy.
        probabilities: Q, with a row for each pattern.
    """
    weights, answers = weights_of(scoring), np.eye(scoring.num_outcomes)
    probabilities = probabilities / probabilities.sum(axis=0)

    def figures_at(gains: Array) -> Array:
        best = independent_bits.best_answers(probabilities, independent_bits.regrets_of(gains))
        return np.tensordot(weights, probabilities.T @ answers[best])

    # The first rules ignore the bits, and always give one answer.
    found = [np.tile(answer, (probabilities.shape[1], 1)) for answer in answers]
    figures = [np.tensordot(weights, confusion) for confusion in found]
    for step in range(_MAX_RULES):
        mixed = _best_shares(scoring, np.array(figures).T[:, None])
        gains = scoring.lagrangian(mixed.prices)
        new = figures_at(gains)
        signed_prices = np.concatenate([mixed.prices.mixture, -mixed.prices.multipliers])
        advantage = signed_prices @ new - (figures @ signed_prices).max()
        if advantage <= tolerances.WORTH_A_COIN * scoring.scale / 10 and step:
            break
        found.append(gains)
        figures.append(new)
    return found, mixed.merit


def weights_of(scoring: Scoring) -> Array:
    """The weights on the confusion matrix of each objective, and then of each constraint."""
    return np.array([*full_gains(scoring.gains), *(each.weights for each in scoring.constraints)])


def merit_of(scoring: Scoring, figures: Array) -> float:
    """`Reading.merit` for the values `figures` of the `weights_of` that strategy."""
    objectives, values = np.split(figures, [scoring.num_objectives])
    merit = float(objectives.min()) / scoring.scale
    for constraint, value in zip(scoring.constraints, values):
        excess = value / constraint.bound - 1
        miss = abs(excess) - tolerances.EQUALITY if constraint.exact else excess
        merit -= _PENALTY * max(miss, 0)
    return merit


def _best_shares(scoring: Scoring, figures: Array) -> Reading:
    """Solve the linear program.

    The shots fall into groups, such as the patterns. Each group shares its shots among some
    choices, such as the answers.

    Args:
        scoring: The strategy.
        figures: What each choice adds to each objective and constraint. The axes are those figures,
            the groups and the choices.
    """
    _, groups, choices = figures.shape
    if scoring.form is Form.UNCONSTRAINED:
        shares = np.eye(choices)[figures[0].argmax(axis=1)]
        return Reading(shares, Prices(), float(figures[0].max(axis=1).sum()) / scoring.scale)
    # The unknowns are the shares, the least objective, and the miss of each constraint. Each
    # constraint is divided by its bound, so that a tiny one is held to its own digits.
    constraints, count = scoring.constraints, scoring.num_objectives
    bounds = np.array([each.bound for each in constraints])
    is_exact = np.array([each.exact for each in constraints], bool)
    objectives = figures[:count].reshape(count, -1) / scoring.scale
    values = figures[count:].reshape(len(bounds), groups * choices) / bounds[:, None]
    misses, beside = np.eye(len(bounds)), np.zeros((len(bounds), 1))
    least = np.hstack([-objectives, np.ones((count, 1)), np.zeros((count, len(bounds)))])
    at_most = np.hstack([values, beside, -misses])
    at_least = np.hstack([-values, beside, -misses])[is_exact]
    ceilings = np.where(is_exact, 1, 1 - tolerances.EQUALITY)  # Rounding must not cross a bound.
    sums = np.pad(np.eye(groups).repeat(choices, axis=1), [(0, 0), (0, 1 + len(bounds))])
    program = (
        np.concatenate([np.zeros(groups * choices), [-1], np.full(len(bounds), _PENALTY)]),
        np.vstack([least, at_most, at_least]),
        np.concatenate([np.zeros(count), ceilings, -np.ones(len(at_least))]),
        sums,
        np.ones(groups),
        [(0, None)] * (groups * choices) + [(None, None)] + [(0, None)] * len(bounds),
    )
    for method, options in _LP_SETTINGS:
        solution = scipy.optimize.linprog(*program, method=method, options=options)
        if solution.success:
            break
    else:
        raise OptDetectError(f"No reading of the bits was found: {solution.message}")

    shares = solution.x[: groups * choices].reshape(groups, choices).clip(0)
    shares /= shares.sum(axis=1, keepdims=True)
    mixture, above, below = np.split(-solution.ineqlin.marginals, [count, count + len(bounds)])
    above[is_exact] -= below
    prices = Prices(mixture, above * scoring.scale / bounds)
    return Reading(shares, prices, merit_of(scoring, np.tensordot(figures, shares)))
