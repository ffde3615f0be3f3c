"""The best reading of a circuit's bit patterns, under a strategy's constraints.

Let Q[x, i] be the chance of the pattern x when state i is sent, and R[x, j] the share of the shots
with that pattern that get the answer j. The confusion matrix P = QᵀR is linear in R. So the best R
solves a linear program, and its multipliers put a price on each constraint.

At those prices, each pattern gets the answer that gains most. Only where two answers tie are the
shots shared between them, by chance. Without constraints there are no prices and no such ties.
See "Constraints on a device" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import independent_bits, tolerances
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.solvers import mixing
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Form, Scoring
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, MixedDecoder, Rule, TableDecoder

# The cost of missing a constraint by as much as its bound. It is so high that no gain makes up for
# a miss. Unlike a hard constraint, it lets an infeasible program say how near it comes.
_PENALTY = 1e6
_MAX_RULES = 40
_MAX_LISTED_PATTERNS = 128  # With more, the rules are generated one by one.


@dataclass(frozen=True)
class RoughNoise:
    """Noise that acts on the patterns alone: misread bits, and gates that depolarise all qubits."""

    #: For each qubit, the chances that 0 is read as 1, and 1 as 0. Further qubits are read well.
    flips: tuple[tuple[float, float], ...] = ()
    #: The chance that a two-qubit gate leaves a random pattern.
    gate_error: float = 0.0
    #: The two-qubit gates that prepare a state.
    earlier_gates: int = 0

    @lru_cache(maxsize=16)  # noqa: B019
    def blur(self, width: int, gates: int) -> Array:
        """The chance of seeing each pattern (row), given the ideal pattern (column)."""
        flips = (self.flips + ((0.0, 0.0),) * width)[:width]
        readout = reduce(np.kron, [np.array([[1 - a, b], [a, 1 - b]]) for a, b in flips[::-1]])
        intact = (1 - self.gate_error) ** (gates + self.earlier_gates)
        blur: Array = intact * readout + (1 - intact) * readout.mean(axis=1, keepdims=True)
        return blur

    def blurred(self, columns: Array, gates: int, *, backwards: bool = False) -> Array:
        """`blur`, or its transpose, times `columns`, without forming that large matrix."""
        if not (self.flips or self.gate_error):
            return columns
        width = bits_for(len(columns))
        intact = (1 - self.gate_error) ** (gates + self.earlier_gates)
        low = RoughNoise(self.flips).blur(width // 2, 0)
        high = RoughNoise(self.flips[width // 2 :]).blur(width - width // 2, 0)
        if backwards:
            low, high = low.T, high.T
        else:
            columns = intact * columns + (1 - intact) * columns.mean(axis=0)
        halves = (high @ columns.reshape(len(high), -1)).reshape(len(high), len(low), -1)
        read: Array = (low @ halves).reshape(columns.shape)
        return intact * read + (1 - intact) * read.mean(axis=0) if backwards else read


class Reading(NamedTuple):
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
    if len(probabilities) > _MAX_LISTED_PATTERNS and scoring.form is not Form.UNCONSTRAINED:
        tables = promising_tables(scoring, probabilities)
    else:
        # Imagine one random number between 0 and 1 that picks the answer for every pattern. Only a
        # few different tables can result, and their mixture equals R.
        limits = np.cumsum(best_reading(scoring, probabilities).shares, axis=1)[:, :-1]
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
        margins: As constraints by rules: how much larger than in its confusion matrix a figure
            may really be. The constraints then hold even so.
    """
    figures = np.einsum("fij,rij->fr", weights_of(scoring), confusions)
    if margins is not None:
        figures[len(scoring.gains) :] += margins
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

    The rules are generated one by one, which suits millions of patterns.
    """
    weights, answers = weights_of(scoring), np.eye(scoring.num_outcomes)
    probabilities = probabilities / probabilities.sum(axis=0)

    def figures_at(gains: Array) -> Array:
        best = independent_bits.best_answers(probabilities, independent_bits.regrets_of(gains))
        return np.tensordot(weights, probabilities.T @ answers[best])

    # The first rules ignore the bits, and always give one answer.
    found = [np.tile(answer, (probabilities.shape[1], 1)) for answer in answers]
    figures = [np.tensordot(weights, confusion) for confusion in found]

    def better_at(mixture: mixing.Mixing) -> Array | None:
        gains = scoring.lagrangian(_in_strategys_units(scoring, mixture.prices))
        figures.append(figures_at(gains))
        columns = _normalised(scoring, np.transpose(figures)[:, None])[:, 0]
        worths = np.append(mixture.prices.mixture, -mixture.prices.multipliers) @ columns
        is_first = len(found) == len(answers)
        if worths[-1] - worths[:-1].max() <= tolerances.WORTH_A_COIN / 10 and not is_first:
            return None
        found.append(gains)
        return columns[:, -1]

    columns = list(_normalised(scoring, np.transpose(figures)[:, None])[:, 0].T)
    is_exact, penalties = _are_exact(scoring), (_PENALTY, _PENALTY)
    best = mixing.with_generated_candidates(columns, better_at, is_exact, penalties, _MAX_RULES)
    return found, best.value


def promising_tables(scoring: Scoring, weights: Array) -> list[Array]:
    """The tables for the `promising_gains`. Each column of `weights` is proportional to Q's."""
    options, _ = promising_gains(scoring, weights)
    regrets = map(independent_bits.regrets_of, options)
    tables = [independent_bits.best_answers(weights / weights.sum(axis=0), x) for x in regrets]
    return list(np.unique(tables, axis=0))


def weights_of(scoring: Scoring) -> Array:
    """The weights on the confusion matrix of each objective, and then of each constraint."""
    return np.array([*scoring.gains.stack, *(each.weights for each in scoring.constraints)])


def merit_of(scoring: Scoring, figures: Array) -> float:
    """`Reading.merit` for the values `figures` of the `weights_of` that strategy."""
    objectives, values = np.split(figures, [len(scoring.gains)])
    merit = float(objectives.min()) / scoring.scale
    for constraint, value in zip(scoring.constraints, values):
        excess = value / constraint.bound - 1
        miss = abs(excess) - tolerances.EQUALITY if constraint.exact else excess
        merit -= _PENALTY * max(miss, 0)
    return merit


def _best_shares(scoring: Scoring, figures: Array) -> Reading:
    """The best shares, if each choice adds its `figures` to each objective and constraint.

    The axes are those figures, the groups of shots such as the patterns, and the choices.
    """
    if scoring.form is Form.UNCONSTRAINED:
        shares = np.eye(figures.shape[2])[figures[0].argmax(axis=1)]
        return Reading(shares, Prices(), float(figures[0].max(axis=1).sum()) / scoring.scale)
    shares, prices, _ = mixing.best_shares(
        _normalised(scoring, figures), _are_exact(scoring), _PENALTY
    )
    merit = merit_of(scoring, np.tensordot(figures, shares))
    return Reading(shares, _in_strategys_units(scoring, prices), merit)


def _are_exact(scoring: Scoring) -> Array:
    return np.array([each.exact for each in scoring.constraints], bool)


def _normalised(scoring: Scoring, figures: Array) -> Array:
    """The figures as `mixing` takes them. A tiny bound is held to its own digits."""
    objectives, values = np.split(figures, [len(scoring.gains)])
    bounds = np.array([each.bound for each in scoring.constraints])
    # Rounding must not cross a bound. Each group of shots takes an equal part of it.
    ceilings = np.where(_are_exact(scoring), 1, 1 - tolerances.EQUALITY) / figures.shape[1]
    return np.concatenate([objectives / scoring.scale, (values.T / bounds - ceilings).T])


def _in_strategys_units(scoring: Scoring, prices: Prices) -> Prices:
    bounds = np.array([each.bound for each in scoring.constraints])
    return Prices(prices.mixture, prices.multipliers * scoring.scale / bounds)
