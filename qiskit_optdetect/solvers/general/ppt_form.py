"""A problem under `ppt` without supports, with the POVM itself as the interior-point unknowns.

Write Π_j = 1/m + D_j for m outcomes. The unknowns y are the packed D_j, which sum to 0, and the
slacks are the Π_j and their partial transposes. So every iterate is a POVM that is PPT. The blocks
of the standard form are the dual point: Z_j = X − C_j − Q_j^Γ, and Q_j.

The linear system of a step has one matrix H_j for each outcome, and these are joined only by the
sum of the D_j. Its multiplier follows from Σ H_j⁻¹, which costs one Cholesky inverse for each.
"""

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, LinearSolver, dagger, lu_solver, root_rows
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.solvers.general.interior_point import (
    InteriorPoint,
    Stacks,
    follow_central_path,
)
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution

_CORRECTIONS = 3


def is_suitable(sdp: SDP) -> bool:
    """Whether being PPT is the only condition on the operators."""
    return bool(sdp.cones) and sdp.supports is None


def solve(sdp: SDP, tol: float, report: Report) -> Solution:
    """A POVM, and a dual point that is feasible but for rounding."""
    form = _OperatorForm(sdp)
    roots = [-np.sqrt(sdp.num_outcomes) * cost for cost in form.costs]
    end = follow_central_path(form, InteriorPoint(roots, 0 * form.bounds), tol, report)
    elements = form.adjoint(end.y)[0] - form.costs[0]
    slacks, witnesses = (dagger(root) @ root for root in end.roots)
    operator = (form.gains + slacks + sdp.images(witnesses)).mean(axis=0)
    povm = Factors.from_blocks([*map(root_rows, elements)])
    return Solution.of(povm, Dual(operator, witnesses=witnesses))


class _OperatorForm:
    def __init__(self, sdp: SDP) -> None:
        self._sdp = sdp
        #: The C_j.
        self.gains = sdp.operators(sdp.gains.table)
        self.costs = [np.zeros_like(self.gains) - np.eye(sdp.states.dim) / sdp.num_outcomes] * 2
        self.bounds = -packed(self.gains - self.gains.mean(axis=0))

    def apply(self, blocks: Stacks) -> Array:
        sums = blocks[0] + self._sdp.images(blocks[1])
        return packed(sums - sums.mean(axis=0))

    def adjoint(self, y: Array) -> Stacks:
        moves = unpacked(y.reshape(self.gains.shape), real=self.gains.dtype.kind == "f")
        # Their sum is 0 but for rounding. Spreading that over all outcomes would cost digits.
        return [moves, self._sdp.images(moves)]

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        lapack, permutation = scipy.linalg.lapack, self._sdp.cones[0].permutation
        factors, total = [], np.zeros((len(permutation),) * 2, order="F")
        for own, transposed in zip(*scalings):
            # Γ only permutes the packed entries.
            matrix = packed_congruence(transposed[None]).take(permutation, 0).take(permutation, 1)
            matrix += packed_congruence(own[None])
            # Near the end, rounding would otherwise make it indefinite.
            matrix.flat[:: len(matrix) + 1] *= 1 + tolerances.TIE
            factor, has_failed = lapack.dpotrf(matrix.T, overwrite_a=True)
            if has_failed:
                raise np.linalg.LinAlgError("indefinite system")
            factors.append(factor)
            total += lapack.dpotri(factor)[0]  # Only its upper triangle.
        solve_for_multiplier = lu_solver(total + np.triu(total, 1).T)

        def each_inverse(rows: Array) -> Array:
            return np.array([lapack.dpotrs(*pair)[0] for pair in zip(factors, rows)])

        def solve(right_side: Array) -> Array:
            rows = right_side.reshape(len(factors), -1)
            moves = each_inverse(rows)
            # The explicit inverses lose digits, so the moves are brought to a sum of 0 repeatedly.
            for _ in range(_CORRECTIONS):
                rows = rows - solve_for_multiplier(moves.sum(axis=0))
                moves = each_inverse(rows)
            return moves.ravel()

        return solve
