"""Objectives and constraints as weights on the confusion matrix P, and what follows from those.

⟨weights, P⟩ is the sum of the entries of P, each times its weight. Nothing here needs the states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.gains import Gains


@dataclass(frozen=True, eq=False)
class Constraint:
    """⟨weights, P⟩ ≤ bound, or equal to it if `exact`."""

    weights: Array
    bound: float
    exact: bool = False
    #: What messages call the figure ⟨weights, P⟩.
    name: str = "constrained figure"
    #: The constraint as the user wrote it, if this one is shifted and rescaled.
    original: "Constraint | None" = None

    @property
    def as_written(self) -> "Constraint":
        """The constraint in the user's own units."""
        return self.original or self

    @property
    def demand(self) -> str:
        """What it asks of the figure, such as "at most 0.01"."""
        return f"{'exactly' if self.exact else 'at most'} {self.bound:g}"

    @property
    def is_ceiling(self) -> bool:
        """Whether it is an upper bound on a sum of probabilities, with no negative weight."""
        return not self.exact and bool(self.weights.min() >= 0)

    @property
    def forbids(self) -> bool:
        """Whether it says that every entry of P with a weight is 0."""
        return self.bound == 0 and bool(self.weights.min() >= 0)

    def excess(self, confusion: Array) -> float:
        """⟨weights, P⟩ − bound."""
        return float(np.vdot(self.weights, confusion)) - self.bound

    def violation(self, confusion: Array) -> float:
        """By how much P misses it; not positive if it does not."""
        return abs(self.excess(confusion)) if self.exact else self.excess(confusion)

    def holds_without(self, zeros: Array) -> bool:
        """Whether the constraint holds for every P that is 0 wherever the mask `zeros` is true."""
        if not zeros.any():
            return False
        least = np.where(zeros, np.inf, self.weights).min(axis=1).sum()
        most = np.where(zeros, -np.inf, self.weights).max(axis=1).sum()
        rounding = self.allowance(tolerances.SPECTRUM)
        return bool(most <= self.bound + rounding and not (self.exact and most > least + rounding))

    def allowance(self, most: float) -> float:
        """The largest violation that counts as rounding.

        It is at most `most`, and smaller for a tiny bound, which has to be met to three digits.
        """
        return min(most, max(tolerances.BOUND_SHARE * abs(self.bound), tolerances.SPECTRUM))


class MemberLimits(tuple[Constraint, ...]):
    """The constraints ⟨rows[f], P[i]⟩ ≤ bound, for each state i whose family f has a row.

    There may be thousands, so they are also kept as arrays.
    """

    #: The state that each constraint is about, and its weight on each outcome.
    members: Array
    rows: Array
    _arguments: tuple[Array, Array, float, str]

    def __new__(cls, rows: Array, families: Array, bound: float, name: str) -> Self:
        """`families` has the number of each state's family."""
        count, members = len(families), np.flatnonzero(families < len(rows))
        # A table for each member would take count² entries. So each is a window on one long table
        # of zeros, placed so that the row of weights in the middle falls on that member.
        tables = list(np.pad(rows[:, None], [(0, 0), (count - 1, count - 1), (0, 0)]))
        places = zip(families[members].tolist(), (count - 1 - members).tolist())
        windows = (tables[family][start : start + count] for family, start in places)
        limits = super().__new__(cls, (Constraint(each, bound, False, name) for each in windows))
        limits.members, limits.rows = members, rows[families[members]]
        limits._arguments = rows, families, bound, name
        return limits

    def __reduce__(self) -> tuple[type, tuple[Array, Array, float, str]]:
        return MemberLimits, self._arguments

    def among(self, states: Array) -> "MemberLimits":
        rows, families, bound, name = self._arguments
        return MemberLimits(rows, families[states], bound, name)


def excesses(constraints: Sequence[Constraint], confusion: Array) -> Array:
    if not isinstance(constraints, MemberLimits):
        return np.array([each.excess(confusion) for each in constraints])
    figures: Array = np.vecdot(constraints.rows, confusion[constraints.members])
    return figures - constraints[0].bound


class Prices(NamedTuple):
    """What turns several objectives and constraints into one objective. See `lagrangian`."""

    #: μ: the weight of each objective. They sum to 1.
    mixture: Array = np.ones(1)
    #: λ: the multiplier of each constraint.
    multipliers: Array = np.zeros(0)


class Objective:
    """Maximise the least objective of the `gains`, under `constraints` and within `cones`."""

    gains: Gains
    constraints: tuple[Constraint, ...]
    cones: tuple[Cone, ...]

    @property
    def needs_whole_space(self) -> bool:
        """Whether the POVM also matters outside the span of the states, as under `ppt`."""
        return bool(self.cones)

    @property
    def least_gap(self) -> float:
        """The smallest gap that is worth aiming for, as a share of `scale`."""
        return tolerances.CONIC_GAP if self.cones else tolerances.GAP_FLOOR

    @property
    def num_outcomes(self) -> int:
        return self.gains.num_outcomes

    @property
    def couples_blocks(self) -> bool:
        """Whether the best POVM in one block depends on the POVMs in the others."""
        return bool(self.constraints) or len(self.gains) > 1

    @cached_property
    def stiffness(self) -> Array:
        """For each constraint, roughly how large its multiplier is if its bound is tiny; else 0.

        The optimum changes like the square root of a tiny bound, so the multiplier is near
        1/√bound.
        """
        stiffness = np.zeros(len(self.constraints))
        for index, constraint in enumerate(self.constraints):
            if 0 < constraint.bound < tolerances.STIFF and constraint.is_ceiling:
                stiffness[index] = constraint.bound**-0.5
        return stiffness

    @property
    def scale(self) -> float:
        """How far the objective can vary: 1 for a probability."""
        return self.gains.spread

    def significant_range(self, primal_value: float) -> float:
        """The scale on which a shortfall of the objective matters.

        `scale` is too large for this if the user has given a huge penalty to an answer that is easy
        to avoid. So this scale follows what knowing the state would gain, over the best answer that
        ignores the state or over `primal_value`, whichever is worse.
        """
        if len(self.gains) > 1:
            return 1.0
        gains = self.gains.table
        best_gains = gains.max(axis=1, keepdims=True)
        blind = gains.sum(axis=0).max()
        regrets = best_gains - gains
        least_regret = regrets[regrets > 0].min(initial=self.scale)
        knowledge = max(best_gains.sum() - min(blind, primal_value), least_regret)
        return float(min(self.scale, 4 * knowledge))

    @cached_property
    def rounding(self) -> float:
        """The rounding error to allow in the objective."""
        return tolerances.ROUNDING * max(self.scale, self.gains.largest)

    def value_of(self, confusion: Array) -> float:
        return float(self.gains.values(confusion).min())

    def constraint_fault(self, confusion: Array) -> str | None:
        """The first constraint that this confusion matrix misses; None if it meets all."""
        for constraint, excess in zip(
            self.constraints, excesses(self.constraints, confusion).tolist()
        ):
            violation = abs(excess) if constraint.exact else excess
            if violation > 0 and violation > constraint.allowance(tolerances.ROUNDING):
                return f"a constraint is missed by {violation:.2g}"
        return None

    def lagrangian(self, prices: Prices) -> Array:
        """The gains less what the constraints cost: μ·gains − λ·weights, as states by outcomes."""
        gains = self.gains.mixed(prices.mixture)
        if isinstance(self.constraints, MemberLimits):
            costs = np.zeros_like(gains)
            costs[self.constraints.members] = prices.multipliers[:, None] * self.constraints.rows
            return gains - costs
        for multiplier, constraint in zip(prices.multipliers, self.constraints, strict=True):
            gains = gains - multiplier * constraint.weights
        return gains
