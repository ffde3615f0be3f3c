"""The worst of many members, with the POVM itself as the interior-point unknowns.

`LinearForm` has an unknown for each member, so its time grows with the cube of their number. Here
the unknowns y are the packed operators Π_j but for the last, and the least success t. The slacks
are all the Π_j, and a number for each member's success above t and for each of its constraints.
The time then grows in proportion to the members. The blocks of the standard form are the dual
point: Z_j = X − C_j, and the prices μ and λ.
"""

from collections.abc import Iterator

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import fits_in_memory
from qiskit_optdetect.core.linalg import (
    Array,
    LinearSolver,
    dagger,
    lu_solver,
    positive_part,
    root_rows,
)
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.solvers.general.interior_point import (
    InteriorPoint,
    Stacks,
    follow_central_path,
)
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.objective import MemberLimits, Prices
from qiskit_optdetect.strategies.scoring import Form

_ROUGH_GAP = 1e-4
_IDLE = 1e4  # At that gap, a number whose slack is so many times its price plays no part.
_MAX_UNKNOWNS = 2500  # A run then takes about a minute.


def is_suitable(sdp: SDP) -> bool:
    """Whether it is a plain worst case over states, for which this form has fewer unknowns."""
    if not sdp.gains.is_worst_case or sdp.form is not Form.GENERAL or sdp.supports is not None:
        return False
    unknowns = (sdp.num_outcomes - 1) * sdp.states.dim**2
    numbers = len(sdp.gains) + len(sdp.constraints)
    is_small = unknowns <= min(_MAX_UNKNOWNS, 2 * (numbers + sdp.states.dim**2))
    return is_small and fits_in_memory(64 * unknowns * numbers) and not sdp.stiffness.any()


def solve(blocks: list[SDP], aim: float, report: Report) -> Iterator[Solution]:
    """A POVM, and a dual point that is feasible but for rounding."""
    (sdp,) = blocks
    form = _MemberForm(sdp)
    identities = np.tile(np.eye(sdp.states.dim), (sdp.num_outcomes, 1, 1))
    roots = [
        identities.astype(sdp.states.rows.dtype),
        np.full_like(form.costs[1], len(sdp.gains) ** -0.5),
    ]
    end = follow_central_path(form, InteriorPoint(roots, 0 * form.bounds), _ROUGH_GAP, report)
    # Each number adds its share to the gap, so thousands of idle ones would cost digits.
    is_kept = (form.adjoint(end.y)[1] - form.costs[1]).ravel() < _IDLE * end.roots[1].ravel() ** 2
    form.keep_numbers(is_kept)
    start = InteriorPoint([end.roots[0], end.roots[1][is_kept]], end.y)
    end = follow_central_path(form, start, aim / 5, report)
    elements = form.adjoint(end.y)[0] - form.costs[0]
    differences, numbers = dagger(end.roots[0]) @ end.roots[0], np.zeros(len(is_kept))
    numbers[is_kept] = end.roots[1].ravel() ** 2
    mixture, multipliers = np.split(numbers, [len(sdp.gains)])
    prices = Prices(mixture / mixture.sum(), multipliers / mixture.sum())
    gains = sdp.operators(sdp.lagrangian(prices))
    operator = (gains + differences / mixture.sum()).mean(axis=0)
    for each in gains:  # Rounding is mended only in the directions that need it.
        operator = operator + positive_part(each - operator)
    yield Solution.of(Factors.from_blocks([*map(root_rows, elements)]), Dual(operator, prices))


class _MemberForm:
    """The standard form of that problem. y is measured from a guess that ignores the state."""

    def __init__(self, sdp: SDP) -> None:
        dim, count, limits = sdp.states.dim, len(sdp.gains), sdp.constraints
        self._shape = sdp.num_outcomes - 1, dim, dim
        self._is_real = sdp.states.rows.dtype.kind == "f"
        members, weights = sdp.gains.earners, sdp.gains.table[sdp.gains.earners]
        guess = np.full(sdp.num_outcomes, 1 / sdp.num_outcomes)
        offsets = np.ones(count)
        if isinstance(limits, MemberLimits):
            # The guess gives the answer that no constraint counts often enough to meet them all.
            guess *= limits[0].bound / 2
            guess[limits.rows.sum(axis=0).argmin()] += 1 - guess.sum()
            members = np.append(members, limits.members)
            weights = np.vstack([weights, -limits.rows])
            offsets = np.append(offsets, np.full(len(limits), limits[0].bound))
        states = packed(sdp.states.dense()).reshape(-1, 1, dim**2)[members]
        # The last operator loses what any other gains.
        slopes = (weights[:, :-1] - weights[:, -1:])[:, :, None] * states
        is_objective = np.arange(len(members)) < count
        #: How each of the numbers changes with y.
        self._slopes = np.column_stack([slopes.reshape(len(members), -1), -1.0 * is_objective])
        self.bounds = -np.eye(1, self._slopes.shape[1], self._slopes.shape[1] - 1)[0]
        numbers = offsets + (weights @ guess) * sdp.states.traces()[members]
        identity = np.eye(dim, dtype=sdp.states.rows.dtype)
        self.costs = [-guess[:, None, None] * identity, -numbers[:, None, None]]

    def keep_numbers(self, is_kept: Array) -> None:
        self._slopes, self.costs[1] = self._slopes[is_kept], self.costs[1][is_kept]

    def apply(self, blocks: Stacks) -> Array:
        values: Array = blocks[1].ravel() @ self._slopes
        values[:-1] += packed(blocks[0][:-1] - blocks[0][-1])
        return values

    def adjoint(self, y: Array) -> Stacks:
        moves = unpacked(y[:-1].reshape(self._shape), real=self._is_real)
        operators = np.concatenate([moves, -moves.sum(axis=0, keepdims=True)])
        return [operators, (self._slopes @ y)[:, None, None]]

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        scaled = self._slopes * scalings[1][:, 0]
        matrix = scaled.T @ scaled
        *own, last = (packed_congruence(each[None]) for each in scalings[0])
        matrix[:-1, :-1] += np.tile(last, (len(own), len(own)))
        for start, block in zip(range(0, len(matrix), len(last)), own):
            matrix[start : start + len(last), start : start + len(last)] += block
        return lu_solver(matrix)
