"""`Minimax`, `FixedInconclusive` and `ErrorMargin` as minimum error with prices.

For fixed multipliers, each of them is a minimum-error problem for operators w_j C_j. Minimax puts a
price w_j on each state. The other two treat "don't know" as a further state, namely the mean state,
and put a price on that (Nakahira, Usuda and Kato, arXiv:1510.05202).

*Steering* means growing or shrinking a priced outcome until its constraint holds. Each class here
gives that rule for one criterion, and the bounds that follow from a point. Throughout, `shares` are
the numbers Tr(C_j Π_j). See "Other criteria" in docs/explanation/mathematics.md.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar, thin_rows
from qiskit_optdetect.solvers.min_error import solver
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Form

FORMS = (Form.MINIMAX, Form.FIXED_INCONCLUSIVE, Form.ERROR_MARGIN)
_STEERING = 0.3  # Each step corrects this share of the logarithm by which the constraint is missed.


class SteeredCriterion(ABC):
    """The operators C_j, which of them have a free price, and the rules for those."""

    factors: Factors
    is_priced: Array

    @abstractmethod
    def growth(self, shares: Array) -> Array:
        """The logarithm of the factor by which each outcome's block should grow."""

    @abstractmethod
    def bounds(self, shares: Array, prices: Array, trace: float) -> tuple[float, float]:
        """The POVM's value, and the bound from an X of that `trace` above each w_j C_j."""

    @abstractmethod
    def dual(self, prices: Array, operator: Array) -> Dual:
        """The dual point that proves the bound of `bounds`, for the `operator` X."""


def criterion(sdp: SDP) -> SteeredCriterion:
    if sdp.form is Form.MINIMAX:
        return _SteeredMinimax(sdp)
    return _SteeredRate(sdp) if sdp.form is Form.FIXED_INCONCLUSIVE else _SteeredMargin(sdp)


def within_margin(sdp: SDP, tol: float, report: Report) -> Solution | None:
    """The minimum-error measurement, if it keeps the bound of `ErrorMargin` by itself."""
    weighted = _weighted_states(sdp)
    margin = sdp.constraints[0].bound
    square_root_success = weighted.paired_overlaps(weighted.with_rows(polar(weighted.rows))).sum()
    if np.sqrt(square_root_success) < 1 - margin:  # Barnum and Knill's bound on the best success.
        return None
    found = solver.solve(weighted, tol, report)
    povm = found.povm
    if weighted.crossed_overlaps(povm).sum() > margin:
        return None
    never_inconclusive = Factors(povm.rows, np.append(povm.ranks, 0))
    dual = Dual(found.dual.operator, Prices(multipliers=np.zeros(1)))
    return Solution.of(never_inconclusive, dual)


def _weighted_states(sdp: SDP) -> Factors:
    return sdp.states.scaled(sdp.gains.table.diagonal())


class _SteeredMinimax(SteeredCriterion):
    """A state that succeeds less often than the others gets a larger block."""

    def __init__(self, sdp: SDP) -> None:
        count = len(sdp.states)
        self.factors = sdp.states.scaled(np.full(count, 1 / count))
        self.is_priced = np.ones(count, bool)

    def growth(self, shares: Array) -> Array:
        logarithms = np.log(shares)
        behind = logarithms.sum() / len(shares) - logarithms
        growth: Array = np.minimum(np.maximum(behind, -1), 1)
        return growth

    def bounds(self, shares: Array, prices: Array, trace: float) -> tuple[float, float]:
        count = len(shares)
        return count * shares.min(), count * trace / prices.sum()

    def dual(self, prices: Array, operator: Array) -> Dual:
        return Dual(operator * len(prices) / prices.sum(), Prices(prices / prices.sum()))


class _WithInconclusive(SteeredCriterion):
    """The mean state is the last operator, and only that has a price."""

    def __init__(self, sdp: SDP) -> None:
        weighted = _weighted_states(sdp)
        self.factors = Factors.from_blocks([*weighted.blocks(), thin_rows(weighted.rows, 0)])
        self.is_priced = np.arange(len(self.factors)) == len(weighted)
        self.limit = sdp.constraints[0].bound

    def _growth_for(self, wanted_ratio: float) -> Array:
        return self.is_priced * max(-1, min(1, _STEERING * math.log(wanted_ratio)))


class _SteeredRate(_WithInconclusive):
    """The multiplier of the rate is minus the price."""

    def growth(self, shares: Array) -> Array:
        odds = shares[-1] / max(1 - shares[-1], tolerances.TIE)
        return self._growth_for(self.limit / (1 - self.limit) / odds)

    def bounds(self, shares: Array, prices: Array, trace: float) -> tuple[float, float]:
        # Moving the POVM onto the constraint changes its value at the price, to first order.
        miss = shares[-1] - self.limit
        second_order = 4 * miss**2 / min(self.limit, 1 - self.limit)
        value = shares[:-1].sum() + prices[-1] * miss - second_order
        return value, trace - prices[-1] * self.limit

    def dual(self, prices: Array, operator: Array) -> Dual:
        return Dual(operator, Prices(multipliers=-prices[-1:]))


class _SteeredMargin(_WithInconclusive):
    """The multiplier λ of the error gives the price t = λ / (1 + λ)."""

    def growth(self, shares: Array) -> Array:
        return self._growth_for(max(1 - sum(shares.tolist()), tolerances.TIE) / self.limit)

    def bounds(self, shares: Array, prices: Array, trace: float) -> tuple[float, float]:
        price = prices[-1]
        if price >= 1:
            return 0, np.inf
        miss = 1 - shares.sum() - self.limit
        value = shares[:-1].sum() - (price * miss + 4 * miss**2 / self.limit) / (1 - price)
        return value, (trace - price * (1 - self.limit)) / (1 - price)

    def dual(self, prices: Array, operator: Array) -> Dual:
        price = prices[-1]
        mean = self.factors.blocks()[-1]
        operator = (operator - price * dagger(mean) @ mean) / (1 - price)
        return Dual(operator, Prices(multipliers=np.array([price / (1 - price)])))
