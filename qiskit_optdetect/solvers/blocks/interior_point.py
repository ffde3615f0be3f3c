"""The interior-point method on all blocks at once, for constraints that the search finds hard.

Each block has its own X, and all blocks share the multipliers. So the matrix of a Newton step is
block-diagonal apart from its last rows and columns. Each X is eliminated within its block, which
leaves a small system for the multipliers. A step then costs only the sum of the blocks' steps.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, LinearSolver, lu_solver
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.blocks.finishing import feasible_near
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.general.interior_point import (
    InteriorPoint,
    Stacks,
    follow_central_path,
)
from qiskit_optdetect.solvers.general.standard_form import LinearForm
from qiskit_optdetect.solvers.methods import Options, SolveRequest
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Dual
from qiskit_optdetect.solvers.solution import Solution, best_solution
from qiskit_optdetect.strategies.objective import Prices

_MAX_ENTRIES = 1.5e8  # Of the blocks' linear systems, which are all held: 1.2 GB, and a minute.


def is_affordable(sdps: list[SDP]) -> bool:
    """Whether a run fits into the time and the memory that the method has for one matrix."""
    return sum(sdp.states.dim**4 for sdp in sdps) <= _MAX_ENTRIES


def solve(problem: BlockProblem, sdps: list[SDP], options: Options) -> Solution | None:
    """A feasible POVM and dual point; None if the POVM cannot be made feasible.

    Raises:
        InvalidInputError: The constraints are proved infeasible.
    """
    standard = [sdp.standardised()[0] for sdp in sdps]
    offsets, aim = sdps[0].standardised()[1], SolveRequest(sdps[0], options).aim
    form = _SharedForm([LinearForm(sdp, is_first=sdp is standard[0]) for sdp in standard])
    start = InteriorPoint(standard_form.random_guess(standard[0], form.costs), form.start())
    floor = standard[0].least_value - tolerances.CONIC_WARNING
    end = follow_central_path(form, start, aim / sdps[0].scale / 5, options.report, floor)
    if form.bounds @ end.y < floor:
        raise InvalidInputError(INFEASIBLE)

    rough: list[Factors] = []
    duals = []
    for sdp, part, roots, y in zip(sdps, form.parts, form.split(end.roots), form.unknowns(end.y)):
        rough.append(part.povm(roots))
        duals.append(sdp.repaired(sdp.destandardised(part.dual(y), offsets)))
    # Repairing a block's dual point can only raise a multiplier, and a higher one stays feasible in
    # the other blocks. So all blocks take the highest.
    multipliers = np.max([dual.prices.multipliers for dual in duals], axis=0)
    prices = Prices(duals[0].prices.mixture, multipliers)
    shared = tuple(Dual(dual.operator, prices) for dual in duals)
    feasible = (Solution(povms, shared) for povms in feasible_near(problem, rough, prices))
    return best_solution(feasible, problem.value, problem.bound, aim)


class _SharedForm:
    """The standard form of all blocks. The unknowns are each block's X, then the multipliers."""

    def __init__(self, parts: list[LinearForm]) -> None:
        self.parts = parts
        self.costs = [cost for part in parts for cost in part.costs]
        self._ends = np.cumsum([part.size for part in parts])
        self.bounds = self._joined([part.bounds for part in parts])

    def start(self) -> Array:
        """A strictly feasible y, in which every block's X is the same multiple of the identity."""
        starts = [part.start() for part in self.parts]
        height = max(start[0] for start in starts)
        operators = [height * np.eye(part.sdp.states.dim).ravel() for part in self.parts]
        return np.concatenate([*operators, starts[0][self.parts[0].size :]])

    def split(self, blocks: Stacks) -> list[Stacks]:
        """The stacks that belong to each block. The first block also has the slack numbers."""
        count = len(self.parts[0].costs)
        return [blocks[:count], *([stack] for stack in blocks[count:])]

    def unknowns(self, y: Array) -> list[Array]:
        """For each block, its own X followed by the shared multipliers."""
        *operators, multipliers = np.split(y, self._ends)
        return [np.append(operator, multipliers) for operator in operators]

    def _joined(self, vectors: list[Array]) -> Array:
        """Each part's own equations, and then the sum of their shares in the common ones."""
        own, shared = zip(*(np.split(v, [part.size]) for v, part in zip(vectors, self.parts)))
        return np.concatenate([*own, np.sum(shared, axis=0)])

    def apply(self, blocks: Stacks) -> Array:
        return self._joined(
            [part.apply(each) for part, each in zip(self.parts, self.split(blocks))]
        )

    def adjoint(self, y: Array) -> Stacks:
        pairs = zip(self.parts, self.unknowns(y))
        return [stack for part, each in pairs for stack in part.adjoint(each)]

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        solvers, couplings, corners = [], [], []
        for part, each in zip(self.parts, self.split(scalings)):
            matrix, size = part.schur_matrix(each), part.size
            solvers.append(lu_solver(matrix[:size, :size]))
            couplings.append(solvers[-1](matrix[:size, size:]))
            corners.append(matrix[size:, size:] - matrix[size:, :size] @ couplings[-1])
        solve_shared = lu_solver(np.sum(corners, axis=0))

        def solve(right_side: Array) -> Array:
            *own, shared = np.split(right_side, self._ends)
            multipliers = solve_shared(shared - sum(v @ c for v, c in zip(own, couplings)))
            parts = zip(solvers, own, couplings)
            return np.concatenate([*(s(v) - c @ multipliers for s, v, c in parts), multipliers])

        return solve
