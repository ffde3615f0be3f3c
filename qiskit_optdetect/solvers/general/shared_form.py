"""Several blocks that share their constraints, in the standard form of the interior-point method.

Each block has its own X, and all blocks share the multipliers. So the matrix of a Newton step is
block-diagonal apart from its last rows and columns. Each X is eliminated within its block, which
leaves a small system for the multipliers. A step then costs only the sum of the blocks' steps.
"""

import numpy as np

from qiskit_optdetect.core.linalg import Array, LinearSolver, lu_solver
from qiskit_optdetect.solvers.general.interior_point import InteriorPoint, Stacks
from qiskit_optdetect.solvers.general.linear_form import LinearForm
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution


class SharedForm:
    """The standard form of all blocks. The unknowns are each block's X, then the multipliers."""

    def __init__(self, blocks: list[SDP]) -> None:
        self.parts = parts = [LinearForm(sdp, is_first=sdp is blocks[0]) for sdp in blocks]
        self.costs = [cost for part in parts for cost in part.costs]
        self._ends = np.cumsum([part.size for part in parts])
        self.bounds = self._joined([part.bounds for part in parts])

    def start(self) -> Array:
        """A strictly feasible y, in which every block's X is the same multiple of the identity."""
        starts = [part.start() for part in self.parts]
        height = max(start[0] for start in starts)
        operators = [height * np.eye(part.sdp.states.dim).ravel() for part in self.parts]
        return np.concatenate([*operators, starts[0][self.parts[0].size :]])

    def solution(self, end: InteriorPoint) -> Solution:
        povms = map(LinearForm.povm, self.parts, self.split(end.roots))
        return Solution(tuple(povms), tuple(map(LinearForm.dual, self.parts, self.unknowns(end.y))))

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
