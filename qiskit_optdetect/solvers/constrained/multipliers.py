"""Linear constraints as a search over their multipliers λ, around the minimum-error solver.

For fixed λ, the gains g − λ·w pose a problem without constraints. Its optimum plus λ·b is an upper
bound h(λ). That is convex, and its gradient is what the best POVM leaves of each bound b. L-BFGS
minimises it. The inner problems keep the low ranks of the states, and each starts from the last.
Where ties make h kinked, the search stalls, and the next method runs. See "Faster cases" in
docs/explanation/mathematics.md.
"""

from dataclasses import replace

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.min_error import reduction
from qiskit_optdetect.solvers.min_error.bfgs import ascend
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.strategies.scoring import Form

_MAX_INNER_STEPS = 400
_USUAL_SECONDS = 0.2  # Of a whole search on a small problem, as in `standard_form.cost`.
_SEED_WEIGHT = 1e-3  # Of the identity, added to a start so that a piece that died can grow again.


def is_suitable(sdp: SDP) -> bool:
    """Whether it has linear constraints on one objective, and nothing else, and is not small."""
    has_more = sdp.supports is not None or len(sdp.gains) > 1
    is_small = standard_form.is_affordable(sdp) and standard_form.cost(sdp) < _USUAL_SECONDS
    return sdp.form is Form.GENERAL and bool(sdp.constraints) and not has_more and not is_small


def solve(sdp: SDP, tol: float, report: Report) -> tuple[Factors, Dual]:
    """A POVM that nearly meets the constraints, and a feasible dual point."""
    bound = _Bound(sdp, report)
    count = len(sdp.constraints)
    # The gap is of the second order in what the constraints are missed by.
    accuracy = np.sqrt(tol / sdp.scale) / 10
    found = scipy.optimize.minimize(
        bound.value_and_gradient,
        np.ones(count),
        args=(accuracy / 30,),
        jac=True,
        method="L-BFGS-B",
        bounds=[(None if each.exact else 0, None) for each in sdp.constraints],
        options={
            "ftol": 0,
            "gtol": accuracy / count,
            "maxcor": 50,
            "maxfun": 60 + 2 * count,
            "maxls": 8,
        },
    )
    return bound.inner(found.x, tol / sdp.scale / 4)


class _Bound:
    """The bound h, as a share of the objective's range. In its units, λ = 1 is a fair guess."""

    def __init__(self, sdp: SDP, report: Report) -> None:
        self._sdp, self._report = sdp, report
        ranges = np.array([np.ptp(each.weights, axis=1).sum() for each in sdp.constraints])
        self._units = sdp.scale / ranges.sum() * np.ones(len(ranges))
        self._start: Factors | None = None
        self._last = np.zeros(len(ranges))

    def value_and_gradient(self, point: Array, tol: float) -> tuple[float, Array]:
        sdp = self._sdp
        povm, dual = self.inner(point, tol)
        confusion = sdp.states.overlaps(povm)
        left = -np.array([each.excess(confusion) for each in sdp.constraints])
        # The POVM's value has twice the digits of the inner bound.
        value = sdp.value_of(confusion) + dual.multipliers @ left
        return value / sdp.scale, self._units * left / sdp.scale

    def inner(self, point: Array, tol: float) -> tuple[Factors, Dual]:
        sdp = self._sdp
        dual = Dual(np.zeros(0), multipliers=self._units * point)
        free = replace(
            sdp, gains=sdp.lagrangian(dual.mixture, dual.multipliers)[None], constraints=()
        )
        factors, offset, total = reduction.reduced(free)
        seed = min(1, float(np.abs(point - self._last).max())) ** 2 * _SEED_WEIGHT
        relative_tol = max(tol * sdp.scale / total, tolerances.GAP_FLOOR)
        found = ascend(factors, relative_tol, _MAX_INNER_STEPS, self._report, self._start, seed)
        self._start, self._last = found.povm, point.copy()
        return found.povm, replace(dual, operator=total * found.dual + offset)
