"""The criteria. P(j|i) = Tr(ρ_i Π_j) is the probability of outcome j for state i."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from qiskit_optdetect.core.limits import real_number, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.conversion import as_reals
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.strategies.cones import ppt_cones
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint
from qiskit_optdetect.strategies.parties import Parties, checked_subsystems, require_party
from qiskit_optdetect.strategies.scoring import Scoring, Strategy, Weights, in_label_order
from qiskit_optdetect.strategies.subspaces import Kernels, MostConfident


@dataclass(frozen=True, kw_only=True)
class _StrategyWithPPT(Strategy):
    ppt: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.ppt is not None:
            object.__setattr__(self, "ppt", checked_subsystems(self.ppt, "ppt"))


@dataclass(frozen=True, repr=False)
class MinimumError(_StrategyWithPPT):
    """Maximise the success probability Σ p_i P(i|i). The default.

    Args:
        ppt: The subsystems of one of two parties, in Qiskit's order. Each operator must then stay
            positive when those subsystems are transposed. The optimum is then an upper bound on
            what the two parties can do with local measurements.
        extension: With 2 or more, each operator must also have a symmetric extension to that many
            copies of the party `ppt`. That makes the bound tighter. CVXPY solves this case.

    Example:
        >>> round(OptimalDiscrimination(["0", "+"]).solve().objective_value, 6)
        0.853553
    """

    extension: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "extension", whole_number(self.extension, "extension", 1))
        if self.extension > 1 and self.ppt is None:
            raise InvalidInputError("extension needs a party to copy. Name its subsystems in ppt.")

    def __repr__(self) -> str:
        return f"MinimumError({', '.join(f'{k}={v!r}' for k, v in self._parameters().items())})"

    def _scoring(self, source: Source) -> Scoring:
        scoring = Scoring(Gains(source.priors), source.labels, cones=ppt_cones(self.ppt, source))
        if self.ppt is None or self.extension == 1:
            return scoring
        parties = Parties(source.space.dims, tuple(self.ppt), self.extension, is_one_way=False)
        parties.require_size(source)
        return replace(scoring, parties=parties)


@dataclass(frozen=True)
class OneWayLOCC(Strategy):
    """Maximise Σ p_i P(i|i) when one party measures first, and tells the other its outcome.

    LOCC stands for local operations and classical communication. The operators are Π_j = Σ_k A_k ⊗
    B_j|k, and `result.protocol` holds the two stages. The protocol is the best that a repeatable
    search finds, and the certificate's upper bound holds for every one-way protocol. If the first
    party is a qubit, the protocol's value and the bound are within about 0.001 of each other.
    Otherwise the bound is that of `ppt`, and may be far higher.

    Args:
        first: The subsystems of the party that measures first, in Qiskit's order.
        extension: With 2 or more, the upper bound also demands that each operator has a symmetric
            extension to that many copies of a party. That makes the bound tighter.

    Raises:
        InvalidInputError: `first` is empty, has all subsystems or one that does not exist, or the
            problem is too large.

    Example:
        >>> from qiskit_optdetect.library import bell
        >>> result = OptimalDiscrimination(bell(), strategy=OneWayLOCC([0])).solve()
        >>> round(result.success_probability, 6)
        0.5
    """

    first: Sequence[int]
    extension: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "first", checked_subsystems(self.first, "first"))
        object.__setattr__(self, "extension", whole_number(self.extension, "extension", 1))

    def _scoring(self, source: Source) -> Scoring:
        require_party(tuple(self.first), source, "first")
        parties = Parties(source.space.dims, tuple(self.first), self.extension, is_one_way=True)
        parties.require_size(source)
        cones = ppt_cones(self.first, source)
        return Scoring(Gains(source.priors), source.labels, cones=cones, parties=parties)


@dataclass(frozen=True)
class BayesCost(Strategy):
    """Minimise the mean cost Σ p_i costs[i][j] P(j|i).

    A decision counts as a success if no other is cheaper for the state that was sent.

    Args:
        costs: One row for each state and one column for each decision. It need not be square.

    Raises:
        InvalidInputError: `costs` has the wrong shape, or all decisions cost the same.

    Example:
        >>> grouped = BayesCost([[0, 1], [0, 1], [1, 0]])  # Was it one of the first two?
        >>> problem = OptimalDiscrimination(["0", "+", "1"], strategy=grouped)
        >>> round(problem.solve().objective_value, 6)
        0.127322
    """

    costs: ArrayLike

    def __post_init__(self) -> None:
        costs = as_reals(self.costs, "costs").astype(float)
        if costs.ndim != 2 or not costs.size:
            raise InvalidInputError(
                f"costs has shape {costs.shape}. Pass a matrix, as costs[state][decision]."
            )
        object.__setattr__(self, "costs", Weights.of(costs, self.costs))

    def _matched(self, labels: tuple[str, ...]) -> BayesCost:
        return BayesCost(in_label_order(self.costs, labels, "costs"))

    def _scoring(self, source: Source) -> Scoring:
        costs = np.array(self.costs)
        if len(costs) != len(source):
            raise InvalidInputError(
                f"costs has {len(costs)} rows, but there are {len(source)} states. "
                "Pass it as costs[state][decision]."
            )
        gains = -source.priors[:, None] * costs
        if not np.ptp(gains, axis=1).any():
            raise InvalidInputError(
                "costs is the same for every decision, so no measurement is better than another. "
                "Make some decision cheaper for a state that is sent."
            )
        return Scoring(
            Gains(gains),
            tuple(f"decision {j}" for j in range(costs.shape[1])),
            correct=costs == costs.min(axis=1, keepdims=True),
            name="mean cost",
            has_users_gains=True,
            sign=-1,
        )


@dataclass(frozen=True)
class Unambiguous(_StrategyWithPPT):
    """Maximise Σ p_i P(i|i) with P(j|i) = 0 for j ≠ i. The last outcome is inconclusive.

    A state can be identified only if it reaches outside the span of the others. If none does,
    the value is 0 and `solve` warns.

    Args:
        ppt: The subsystems of one of two parties, in Qiskit's order. Each operator must then stay
            positive when those subsystems are transposed. The optimum is then an upper bound on
            what the two parties can do with local measurements.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+"], strategy=Unambiguous())
        >>> round(problem.solve().objective_value, 6)
        0.292893
    """

    def _scoring(self, source: Source) -> Scoring:
        return replace(
            _with_inconclusive(source),
            supports=Kernels(_wrong(source), source.rank_tol),
            cones=ppt_cones(self.ppt, source),
            why_inconclusive="every state's support lies in the span of the others', or ppt "
            "rules out the rest, so any answer risks an error. Try MaximumConfidence or "
            "ErrorMargin.",
        )


@dataclass(frozen=True)
class FixedInconclusive(Strategy):
    """Maximise Σ p_i P(i|i) when the last, inconclusive outcome has probability `rate`.

    Args:
        rate: The share of all answers that are "don't know", between 0 and 1.

    Raises:
        InvalidInputError: `rate` is not between 0 and 1.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+"], strategy=FixedInconclusive(0.3))
        >>> round(problem.solve().objective_value, 6)
        0.634721
    """

    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", real_number(self.rate, "rate", 0, 1))

    def _scoring(self, source: Source) -> Scoring:
        scoring = _with_inconclusive(source)
        last = np.outer(source.priors, np.arange(len(source) + 1) == len(source))
        if self.rate == 0:
            return scoring  # An outcome that gains nothing is never used: this is minimum error.
        limit = Constraint(last, self.rate, exact=True, name="inconclusive probability")
        if self.rate == 1:
            limit = Constraint(source.priors[:, None] - last, 0, original=limit)
        return replace(scoring, constraints=(limit,))


@dataclass(frozen=True)
class ErrorMargin(Strategy):
    """Maximise Σ p_i P(i|i) with the error Σ_{j≠i} p_i P(j|i) at most `max_error`.

    The last outcome is inconclusive, and is no error.

    Args:
        max_error: The largest allowed probability of a wrong answer, between 0 and 1.

    Raises:
        InvalidInputError: `max_error` is not between 0 and 1.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+"], strategy=ErrorMargin(0.05))
        >>> round(problem.solve().objective_value, 5)
        0.58492
    """

    max_error: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_error", real_number(self.max_error, "max_error", 0, 1))

    def _scoring(self, source: Source) -> Scoring:
        scoring = _with_inconclusive(source)
        errors = source.priors[:, None] * _wrong(source)
        limit = Constraint(errors, self.max_error, name="error probability")
        return replace(scoring, constraints=(limit,))


@dataclass(frozen=True)
class MaximumConfidence(Strategy):
    """Make each answer as trustworthy as it can be, and then answer as often as possible.

    The confidence of answer j is the probability that it is right: p_j P(j|j) / Σ_i p_i P(j|i).
    `objective_value` is the success probability. The certificate bounds the probability of a
    conclusive outcome, because that is what is optimised.

    Example:
        >>> from qiskit_optdetect.library import trine
        >>> result = OptimalDiscrimination(trine(), strategy=MaximumConfidence()).solve()
        >>> result.confidences.round(6)
        array([0.666667, 0.666667, 0.666667])
    """

    def _scoring(self, source: Source) -> Scoring:
        scoring = _with_inconclusive(source)
        conclusive = np.outer(source.priors, np.arange(len(source) + 1) < len(source))
        supports = MostConfident(source.priors, source.rank_tol)
        return replace(
            scoring, gains=Gains(conclusive), supports=supports, reported_gains=scoring.gains
        )


@dataclass(frozen=True)
class Minimax(Strategy):
    """Maximise the worst state's success, min_i P(i|i), whatever the priors.

    `result.least_favorable_priors` are the priors for which `MinimumError` does no better.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+", "1"], strategy=Minimax())
        >>> round(problem.solve().objective_value, 6)
        0.64
    """

    def _scoring(self, source: Source) -> Scoring:
        gains = Gains(_identity(source, axes=3), is_worst_case=True)
        return Scoring(gains, source.labels, name="worst state's success")


@dataclass(frozen=True)
class NeymanPearson(Strategy):
    """Maximise the detection probability P(1|1) with P(1|0) at most `false_alarm`.

    Args:
        false_alarm: The largest allowed probability of answering 1 when state 0 was sent, between 0
            and 1.

    Raises:
        InvalidInputError: `false_alarm` is not between 0 and 1, or there are not two states.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+"], strategy=NeymanPearson(0.1))
        >>> round(problem.solve().objective_value, 6)
        0.8
    """

    false_alarm: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "false_alarm", real_number(self.false_alarm, "false_alarm", 0, 1))

    def _scoring(self, source: Source) -> Scoring:
        if len(source) != 2:
            raise InvalidInputError(
                f"NeymanPearson tests state 1 against state 0, but there are {len(source)} "
                "states. Pass two, mixing the states of one hypothesis if need be."
            )
        scoring = Scoring(Gains(np.diag([0.0, 1.0])), source.labels, name="detection probability")
        limit = Constraint(np.eye(2, k=1), self.false_alarm, name="false-alarm probability")
        return replace(scoring, constraints=(limit,))


@dataclass(frozen=True, kw_only=True)
class Exclusion(_StrategyWithPPT):
    """Maximise Σ_{j≠i} p_i P(j|i): outcome j means "it was not state j".

    Args:
        unambiguous: Never name the state that was sent, at the price of a last, inconclusive
            outcome.
        ppt: The subsystems of one of two parties, in Qiskit's order. Each operator must then stay
            positive when those subsystems are transposed. The optimum is then an upper bound on
            what the two parties can do with local measurements.

    Raises:
        InvalidInputError: There is only one state.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+"], strategy=Exclusion())
        >>> round(problem.solve().objective_value, 6)
        0.853553
    """

    unambiguous: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.unambiguous, bool):
            raise InvalidInputError(f"unambiguous is {self.unambiguous!r}. Pass True or False.")

    def _scoring(self, source: Source) -> Scoring:
        count = len(source)
        if count < 2:
            raise InvalidInputError("One state leaves nothing to exclude. Pass at least two.")
        correct = _wrong(source)[:, : count + self.unambiguous]
        sent = np.eye(count, count + 1, dtype=bool)
        return Scoring(
            Gains(source.priors[:, None] * correct),
            tuple(f"not {label}" for label in source.labels),
            inconclusive=self.unambiguous,
            correct=correct,
            supports=Kernels(sent, source.rank_tol) if self.unambiguous else None,
            cones=ppt_cones(self.ppt, source),
            why_inconclusive="every state's support is the whole span, or ppt rules out the "
            "rest, so no state can be excluded for certain. Try Exclusion() without unambiguous.",
        )


def _identity(source: Source, axes: int = 2) -> Array:
    """The identity on the states, if weights with that many such axes fit in memory."""
    require_memory(
        32 * len(source) ** axes,
        f"This strategy's weights for {len(source)} states",
        "Use fewer states, or MinimumError.",
    )
    return np.eye(len(source))


def _wrong(source: Source) -> Array:
    """States by outcomes, the inconclusive one included: where another state is named."""
    return np.pad(_identity(source) == 0, [(0, 0), (0, 1)])


def _with_inconclusive(source: Source) -> Scoring:
    gains = np.pad(_identity(source) * source.priors, [(0, 0), (0, 1)])
    return Scoring(Gains(gains), source.labels, inconclusive=True)
