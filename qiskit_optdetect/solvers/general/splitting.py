"""Douglas–Rachford splitting with Anderson's acceleration, for any `SDP` at any size.

It maximises ⟨C, x⟩ over the x in a cone K of positive blocks and in an affine set A. One step is

    x = Π_K(z),   y = Π_A(2x − z + γC),   z ← z + y − x,

which costs one eigendecomposition for each block. At a fixed point x = y is optimal, and (x − z)/γ
is the dual slack S. The step length γ is adapted so that x and γS move about equally. See "The
splitting method" in docs/explanation/mathematics.md.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import fits_in_memory
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.anderson_history import AndersonHistory
from qiskit_optdetect.solvers.general.projections import AffineSet, PositiveBlocks
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution

_MEMORY = 15  # Past steps that Anderson's method combines.
_FIRST_STEP = 3.0  # γ at first, in units of |x| / |C|.
_FIRST_REVIEW = 20  # The step at which γ is first adapted. Each review comes later by a factor.
_REVIEW_FACTOR = 1.5
_WORTH_CHANGING = 1.5  # A smaller change of γ does not pay for forgetting the past steps.
_SAFEGUARD = 2.0  # An accelerated step may raise the residual by this factor.
# The method does not give up before this many steps, because its early progress says little.
_FAIR_TRIAL = 200
_REPORT_EVERY = 10


class _SplittingState(NamedTuple):
    """z, x, the residual y − x, and what the projection on A was applied to."""

    point: Array
    inside: Array
    residual: Array
    reflected: Array
    size: float


def fits(sdp: SDP) -> bool:
    """Whether the past steps fit in memory."""
    num_blocks = sdp.num_outcomes * (1 + len(sdp.cones))
    matrices = (2 * _MEMORY + 16) * num_blocks + 3 * len(sdp.states)
    return fits_in_memory(8 * matrices * sdp.states.dim**2)


def step_cost(sdp: SDP) -> float:
    """About the seconds of one step on one core. Only ratios of such costs decide anything."""
    sizes = [len(support) for support in sdp.supports or []] or [sdp.states.dim] * sdp.num_outcomes
    sizes += [sdp.states.dim] * sdp.num_outcomes * len(sdp.cones)
    return 1e-4 + sum(1.3e-7 * size**2 + 1.3e-9 * size**3 for size in sizes)


def solve(
    sdp: SDP, tol: float, max_steps: int, report: Report, *, may_give_up: bool
) -> Iterator[Solution]:
    """Ever better solutions. Each has a nearly feasible POVM and a feasible dual point.

    The first comes when the gap is expected to be within `tol`, and the last after `max_steps`.
    With `may_give_up`, it stops once the rate of progress shows that the steps will not be enough.
    """
    run = _SplittingIteration(sdp)
    try_below = tol
    best = current = run.at(run.start)
    best_length, best_gap = run.length, np.inf
    review, reviewed, reviewed_gap = _FIRST_REVIEW, current, np.inf
    for step in range(1, max_steps + 1):
        current = run.next_iterate(current)
        gap = run.expected_gap(current)
        if gap < best_gap:
            best, best_length, best_gap = current, run.length, max(gap, tolerances.NEVER)
        if step % _REPORT_EVERY == 0:
            report(_REPORT_EVERY, gap)
        if gap <= try_below:
            dual = run.dual(current, run.length)
            repaired = sdp.repaired(dual)
            loss = sdp.bound(repaired) - sdp.bound(dual)
            if loss <= 0.8 * tol or gap <= tolerances.SPECTRUM:
                yield Solution.of(run.cone.factors(current.point), repaired)
            if gap <= tolerances.SPECTRUM:
                return
            try_below = gap * min(0.7, 0.7 * tol / loss) if loss > 0.8 * tol else gap / 5
        if step >= review:
            dual = run.dual(current, run.length)
            if sdp.is_disproved_by(sdp.bound(dual), dual):  # The problem may be infeasible.
                yield Solution.of(run.cone.factors(current.point), sdp.repaired(dual))
            pace = math.log(reviewed_gap / best_gap) / (step - step / _REVIEW_FACTOR)
            is_too_slow = pace * (max_steps - step) < math.log(best_gap / tol)
            if may_give_up and step > _FAIR_TRIAL and is_too_slow:
                return
            reviewed_gap = best_gap
            current = reviewed = run.rebalanced(current, reviewed)
            review = math.ceil(_REVIEW_FACTOR * step)
    yield Solution.of(run.cone.factors(best.point), sdp.repaired(run.dual(best, best_length)))


class _SplittingIteration:
    def __init__(self, sdp: SDP) -> None:
        self.sdp = sdp
        self.affine = AffineSet(sdp)
        self.cone = PositiveBlocks(sdp, self.affine.layout)
        self.start = self.affine.projected(np.zeros_like(self.affine.costs))
        slope = np.linalg.norm(self.affine.projected(self.affine.costs) - self.start)
        #: γ.
        self.length = float(_FIRST_STEP * np.linalg.norm(self.start) / max(slope, tolerances.GAP))
        self._history = AndersonHistory(_MEMORY, len(self.start))

    def at(self, point: Array) -> _SplittingState:
        inside = self.cone.projected(point)
        reflected = 2 * inside - point + self.length * self.affine.costs
        residual = self.affine.projected(reflected) - inside
        return _SplittingState(point, inside, residual, reflected, math.sqrt(residual @ residual))

    def next_iterate(self, current: _SplittingState) -> _SplittingState:
        following = self.at(current.point + self._history.next_move(current.residual))
        if not following.size <= _SAFEGUARD * current.size:
            self._history.forget()
            following = self.at(current.point + current.residual)
        self._history.remember(
            following.point - current.point, following.residual - current.residual
        )
        return following

    def expected_gap(self, iterate: _SplittingState) -> float:
        """An estimate of the gap from the residual, which needs no eigenvalues.

        Making the dual point feasible costs the spectral norm of its residual, times the trace of
        the operators' sum.
        """
        sdp = self.sdp
        spectral_norm = iterate.size / math.sqrt(sdp.num_outcomes * sdp.states.dim)
        trace = sdp.normalisation.centre * sdp.states.dim
        return max(2 * trace / self.length, sdp.scale) * spectral_norm

    def dual(self, iterate: _SplittingState, length: float) -> Dual:
        slacks = (iterate.inside - iterate.point) / length
        return self.affine.dual(iterate.reflected, length, slacks)

    def rebalanced(self, current: _SplittingState, earlier: _SplittingState) -> _SplittingState:
        """Choose a new γ from how far x and S have moved since `earlier`, and keep both."""
        primal_move = current.inside - earlier.inside
        dual_move = primal_move - (current.point - earlier.point)
        sizes = np.linalg.norm([primal_move, dual_move], axis=1) + tolerances.SPECTRUM
        factor = float(np.clip(np.sqrt(sizes[0] / sizes[1]), 0.1, 10))
        if 1 / _WORTH_CHANGING < factor < _WORTH_CHANGING:
            return current
        self.length *= factor
        self._history.forget()
        return self.at(current.inside + factor * (current.point - current.inside))
