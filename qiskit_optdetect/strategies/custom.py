"""A criterion of the user's own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks.labels import Headings
from qiskit_optdetect.inputs.conversion import as_list, as_reals
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint
from qiskit_optdetect.strategies.scoring import Scoring, Strategy, Weights, in_label_order


@dataclass(frozen=True)
class Custom(Strategy):
    """Maximise Σ gains[i][j] P(j|i), under linear constraints on the confusion matrix P.

    The priors are not applied for you, so put them into the gains and the weights. If there is one
    conclusive outcome for each state, outcome i counts as a success for state i. Otherwise, the
    outcomes with the highest gain for a state count as its successes.

    Args:
        gains: One row for each state, and one column for each outcome. The columns of a pandas
            `DataFrame` name the outcomes.
        at_most: Pairs (weights, bound) that each demand Σ weights[i][j] P(j|i) ≤ bound.
        equal: Pairs (weights, bound) that each demand Σ weights[i][j] P(j|i) = bound.
        inconclusive: Whether the last column is the outcome "don't know".

    Raises:
        InvalidInputError: A shape is wrong, or no measurement can meet the constraints.

    Example:
        >>> rare_alarms = Custom([[0, 0], [0, 1]], at_most=[([[0, 1], [0, 0]], 0.1)])
        >>> problem = OptimalDiscrimination(["0", "+"], strategy=rare_alarms)
        >>> round(problem.solve().objective_value, 6)
        0.8
    """

    gains: ArrayLike
    _: KW_ONLY
    at_most: Sequence[tuple[ArrayLike, float]] = ()
    equal: Sequence[tuple[ArrayLike, float]] = ()
    inconclusive: bool = False

    def __post_init__(self) -> None:
        gains = as_reals(self.gains, "gains")
        if not isinstance(self.inconclusive, bool):
            raise InvalidInputError(f"inconclusive is {self.inconclusive!r}. Pass True or False.")
        if gains.ndim != 2 or not len(gains) or gains.shape[1] < 2:
            raise InvalidInputError(
                f"gains has shape {gains.shape}. Pass it as gains[state][outcome], with at "
                "least two outcomes."
            )
        if not np.ptp(gains, axis=1).any():
            raise InvalidInputError(
                "gains is the same for every outcome, so no measurement is better than "
                "another. Make some outcome gain more."
            )
        if self.inconclusive and np.array_equal(gains != 0, np.eye(len(gains))):
            raise InvalidInputError(
                "gains is diagonal, so the last state's own outcome would be the "
                "inconclusive one. Add a last column for that."
            )
        object.__setattr__(self, "gains", Weights.of(gains, self.gains))
        for name in ("at_most", "equal"):
            pairs = enumerate(as_list(getattr(self, name), name))
            checked = tuple(_checked(pair, f"{name}[{c}]", gains.shape) for c, pair in pairs)
            object.__setattr__(self, name, checked)

    def _matched(self, labels: tuple[str, ...]) -> Custom:
        names = self._column_names()
        if names is not None and set(labels) <= set(names):
            names = None  # These columns are put in the order of the states.

        def ordered(weights: object, name: str) -> Array:
            return in_label_order(weights, labels, name, names)

        return Custom(
            Weights.named(ordered(self.gains, "gains"), names),
            at_most=[(ordered(weights, "at_most"), bound) for weights, bound in self.at_most],
            equal=[(ordered(weights, "equal"), bound) for weights, bound in self.equal],
            inconclusive=self.inconclusive,
        )

    def _column_names(self) -> tuple[str, ...] | None:
        return getattr(self.gains, "headings", Headings()).columns

    def _scoring(self, source: Source) -> Scoring:
        gains = np.array(self.gains)
        if len(gains) != len(source):
            raise InvalidInputError(
                f"gains has {len(gains)} rows, but there are {len(source)} states. Pass it as "
                "gains[state][outcome]."
            )
        count = gains.shape[1] - self.inconclusive
        correct = gains == gains[:, :count].max(axis=1, keepdims=True)
        correct[:, count:] = False
        names_states = count == len(source)
        default_names = (
            source.labels if names_states else tuple(f"decision {j}" for j in range(count))
        )
        return Scoring(
            Gains(gains),
            (self._column_names() or default_names)[:count],
            inconclusive=self.inconclusive,
            correct=None if names_states else correct,
            constraints=tuple(self._constraints()),
            name="gain",
            has_users_gains=True,
        )

    def _constraints(self) -> Iterator[Constraint]:
        """The constraints that some measurement could break."""
        for name, pairs in (("at_most", self.at_most), ("equal", self.equal)):
            for index, (weights, bound) in enumerate(pairs):
                found = _reduced(np.array(weights), bound, name == "equal", f"{name}[{index}]")
                if found:
                    yield found


def _checked(pair: object, name: str, shape: tuple[int, ...]) -> tuple[ArrayLike, float]:
    if isinstance(pair, list | tuple) and len(pair) == 2:
        weights = as_reals(pair[0], f"{name}'s weights")
        bound = as_reals(pair[1], f"{name}'s bound")
        if weights.shape == shape and not bound.ndim:
            return Weights.of(weights, pair[0]), float(bound)
    raise InvalidInputError(
        f"{name} is not a pair (weights, bound). Pass a list of pairs, each with weights of "
        f"shape {shape}, like the gains, and one number."
    )


def _reduced(weights: Array, bound: float, exact: bool, name: str) -> Constraint | None:
    """Restate a constraint with weights from 0 to about 1; None if every measurement meets it.

    Each row of P sums to 1, so a constant in a row of the weights moves to the bound.
    """
    original = Constraint(weights, bound, exact, f"sum for {name}")
    least = weights.min(axis=1, keepdims=True)
    most = weights.max(axis=1, keepdims=True)
    # How far the bound lies inside the range that the weights can give.
    above = bound - least.sum()
    below = most.sum() - bound
    rounding = len(weights) * tolerances.TIE
    if abs(above) <= rounding * np.abs(least).sum():
        above = 0
    if abs(below) <= rounding * np.abs(most).sum():
        below = 0
    if above < 0 or (exact and below < 0):
        raise InvalidInputError(
            f"No measurement meets {name}: it is infeasible, for its weights always give from "
            f"{least.sum():.6g} to {most.sum():.6g}, and the bound is {bound:.6g}. Change the "
            "bound."
        )
    if below <= 0 and not (exact and above):
        return None
    if below == 0:  # An equality at the top of the range forbids everything lower.
        weights, bound = most - weights, 0.0
    else:
        weights, bound = weights - least, float(above)
    unit = 2.0 ** round(np.log2((most - least).sum()))  # A power of 2 divides without rounding.
    return Constraint(weights / unit, bound / unit, exact, original=original)
