"""Look for a measurement that always gives each state its best answer.

Large problems of `Exclusion` usually have very many such measurements, and that slows the ascent
down. A state *regrets* an answer that is not its best one. We need an isometry V whose rows for
outcome j are orthogonal to every state that regrets j. Projecting on those two conditions in turn
finds one quickly if there is room.

No measurement can do better, and the dual point that proves it is the sum of each state times its
best gain. See "Faster cases" in docs/explanation/mathematics.md.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar, thin_rows, unit_rows
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution

_SMALL_DIM = 24  # Up to here the ascent is quick, and gives the symmetric optimum.
_MAX_STEPS = 200
_ROOM = 2  # If d rows are not enough, the search is repeated with this many times d.


def solve(sdp: SDP) -> Solution | None:
    """A POVM that is never wrong under the one objective of `sdp`; None if none is found."""
    states, dim = sdp.states, sdp.states.dim
    if sdp.gains.diagonal is not None or dim <= _SMALL_DIM or sdp.num_outcomes <= 2:
        return None
    gains = sdp.gains.table
    best = gains.max(axis=1, keepdims=True)
    regrets = (gains < best)[states.owners]
    is_useful = ~regrets.all(axis=0)
    regrets = regrets[:, is_useful]
    if regrets.sum(axis=0).max() > dim * (1 - 1 / is_useful.sum()) - 1:
        return None
    forbidden = [unit_rows(thin_rows(states.rows[each], tolerances.SPAN)) for each in regrets.T]
    for num_rows in (dim, _ROOM * dim):
        found = _alternated(forbidden, num_rows, states.rows.dtype)
        if found is not None:
            ranks = np.zeros(sdp.num_outcomes, int)
            ranks[is_useful] = found.ranks
            povm = Factors(found.rows, ranks)
            dual = Dual(sdp.operators(best)[0])
            return None if sdp.operator_fault(povm) else Solution.of(povm, dual)
    return None


def _alternated(
    forbidden: list[Array], num_rows: int, dtype: np.dtype[np.generic]
) -> Factors | None:
    """Project in turn on the isometries and on the allowed rows; None if that does not converge.

    For each outcome, `forbidden` has orthonormal rows to which the outcome's own rows must be
    orthogonal.
    """
    count, dim = len(forbidden), forbidden[0].shape[1]
    ranks = np.bincount(np.arange(num_rows) % count, minlength=count)
    povm = Factors(np.random.default_rng(0).normal(size=(num_rows, dim)).astype(dtype), ranks)
    misses = [np.inf] * 10
    for _ in range(_MAX_STEPS):
        povm = povm.with_rows(polar(povm.rows))
        pairs = zip(povm.blocks(), forbidden)
        wrong = np.concatenate([block @ dagger(rows) @ rows for block, rows in pairs])
        misses.append(float(np.linalg.norm(wrong)))
        if misses[-1] <= tolerances.ROUNDING:
            return povm
        if misses[-1] > misses[-11] / 3:
            break
        # Overshoot, because the next projection undoes part of the step.
        povm = povm.with_rows(povm.rows - 1.6 * wrong)
    return None
