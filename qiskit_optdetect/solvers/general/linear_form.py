"""A standardised `SDP`, in the standard form of the interior-point method.

Each Π_j is T_j† B_j T_j, for the SDP's outcome bases T_j. The unknowns y are the d² packed entries
of X, followed by one multiplier for each linear constraint, or else by the d² entries of each
Q_j^Γ.

An inequality gets a slack number. Several objectives become the inequalities t ≤ objective, and t
is maximised. Those numbers form a second stack of blocks, of size 1. See "The interior-point
method" in docs/explanation/mathematics.md.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, LinearSolver, dagger, lu_solver, padded, row_weights
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.solvers.general.interior_point import (
    InteriorPoint,
    Stacks,
)
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.objective import Prices


def _padding(bases: Array) -> Array:
    """For each of a stack of padded bases, the projector on the rows that were added."""
    projectors: Array = np.eye(bases.shape[1]) * (row_weights(bases) == 0)[:, None, :]
    return projectors


class LinearForm:
    """Σ Π_j = 1 and the linear constraints.

    Where several blocks share the constraints, only the first has their bounds and slack numbers.
    """

    def __init__(self, sdp: SDP, is_first: bool = True) -> None:
        self.sdp = sdp
        dim = sdp.states.dim
        #: The number of unknowns in X.
        self.size = dim**2
        # Small supports are padded with directions that only cost, so that one stack holds all.
        self.outcome_bases = np.array([padded(basis, dim) for basis in sdp.outcome_bases])
        padding = _padding(self.outcome_bases)
        self._adjoint_bases = dagger(self.outcome_bases)
        self._has_own_bases = sdp.supports is not None or sdp.stiffness.any()
        self._dtype = np.result_type(self.outcome_bases, sdp.states.rows)

        gains = sdp.gains.stack
        has_several, self._num_objectives = len(gains) > 1, sdp.num_objective_rows
        self._offsets = self._row_offsets()
        weights = list(-gains[: self._num_objectives])
        limits = [0.0] * self._num_objectives
        for constraint, offsets in zip(sdp.constraints, self._offsets):
            weights.append(constraint.weights - offsets[:, None])
            limits.append(constraint.bound - offsets.sum())
        #: For each linear constraint, an operator for each outcome; and those as real rows.
        operators = [self._operators(each) for each in weights]
        self._linear = np.reshape(operators, (-1, *padding.shape)).astype(self._dtype)
        self._linear_rows = self._linear.reshape(len(weights), padding.size).view(float)
        self._number_columns = sdp.number_columns()
        if not is_first:
            self._number_columns, limits = self._number_columns[:, :0], [0.0] * len(limits)

        self.bounds = np.concatenate([sdp.normalisation.centre * np.eye(dim).ravel(), limits])
        self.costs = [-padding.astype(self._dtype)]
        if not has_several:
            self.costs[0] += self._operators(gains[0])
        if self._number_columns.size:
            self.costs.append(np.zeros((self._number_columns.shape[1], 1, 1)))
            self.costs[1][-1] = has_several  # Only t gains.

    def _row_offsets(self) -> Array:
        """A constant to subtract from each state's weights, as constraints by states.

        Such a constant only moves the bound, because Σ Π_j = 1. But left in, it makes the
        constraint nearly a copy of that equation, and the linear system loses digits. This happens
        when the bound is near the top of its range, or when one constant answer just meets it.
        """
        offsets = np.zeros((len(self.sdp.constraints), len(self.sdp.states)))
        for row, constraint in zip(offsets, self.sdp.constraints):
            largest = constraint.weights.max(axis=1)
            if constraint.exact and 2 * constraint.bound > largest.sum():
                row[:] = largest
            misses = np.abs(constraint.weights.sum(axis=0) - constraint.bound)
            if misses.min() <= tolerances.ROUNDING * constraint.bound:
                row[:] = constraint.weights[:, misses.argmin()]
        return offsets

    def _operators(self, weights: Array) -> Array:
        """Σ_i weights[i, j] ρ_i in the basis of each outcome j."""
        sdp = self.sdp
        if not self._has_own_bases:
            return sdp.operators(weights)
        return np.array(
            [sdp.operator_in_basis(*pair) for pair in zip(weights.T, self.outcome_bases)]
        )

    def start(self) -> Array:
        """A y whose slack is positive, because its X is a large multiple of the identity."""
        sdp = self.sdp
        multipliers = [2 / self._num_objectives for _ in range(self._num_objectives)]
        for constraint, stiffness in zip(sdp.constraints, sdp.stiffness):
            multipliers.append(0 if constraint.exact else max(1, stiffness))
        y = np.concatenate([np.zeros(self.size), multipliers])
        # In those bases the eigenvalues do not show how large the operators are.
        if self._has_own_bases:
            height = 1 + sdp.gains.table.max(axis=1).sum() + np.abs(self._offsets).sum()
        else:  # Some gain is positive, so without the constraints this is never just rounding.
            priced = y.copy()
            priced[self.size + self._num_objectives :] = 0
            height = np.linalg.eigvalsh(
                [self.costs[0] - self._linear_part(x) for x in (priced, y)]
            ).max()
        y[: self.size] = 2 * height * np.eye(sdp.states.dim).ravel()
        return y

    def solution(self, end: InteriorPoint) -> Solution:
        return Solution.of(self.povm(end.roots), self.dual(end.y))

    def povm(self, roots: Stacks) -> Factors:
        """The operators whose blocks have the factors `roots`."""
        dim = self.sdp.states.dim
        return Factors(
            (roots[0] @ self.outcome_bases).reshape(-1, dim), np.full(len(self.outcome_bases), dim)
        )

    def dual(self, y: Array) -> Dual:
        mixture, multipliers = np.split(y[self.size :], [self._num_objectives])
        if not self._num_objectives:
            mixture = np.ones(1)
        operator = self._unpacked(self._fixed_part(y[: self.size]))[0]
        if self._offsets.any():
            operator = operator - self.sdp.operators((multipliers @ self._offsets)[:, None])[0]
        scale = 1 / mixture.sum()
        return Dual(scale * operator, Prices(mixture / mixture.sum(), scale * multipliers))

    def apply(self, blocks: Stacks) -> Array:
        values = self._linear_rows @ blocks[0].ravel().view(float)
        if self._number_columns.size:
            values += self._number_columns @ blocks[1].ravel()
        total = self._fixed_part(packed(self._out_of_bases(blocks[0]).sum(axis=0)))
        return np.concatenate([total, values])

    def adjoint(self, y: Array) -> Stacks:
        operator = self._unpacked(self._fixed_part(y[: self.size]))
        blocks = [self._into_bases(operator) + self._linear_part(y)]
        if self._number_columns.size:
            blocks.append((y[self.size :] @ self._number_columns)[:, None, None])
        return blocks

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        return lu_solver(self.schur_matrix(scalings))

    def schur_matrix(self, scalings: Stacks) -> Array:
        """The matrix of y ↦ A(W (Aᵀy) W), for the `scalings` W."""
        size, count = self.size, len(self._linear_rows)
        scaling = scalings[0]
        matrix = np.empty((size + count, size + count))
        matrix[:size, :size] = packed_congruence(self._out_of_bases(scaling))
        if count:
            images = scaling @ self._linear @ scaling
            matrix[size:, :size] = packed(self._out_of_bases(images).sum(axis=1)).reshape(count, -1)
            matrix[:size, size:] = matrix[size:, :size].T
            corner = self._linear_rows @ images.reshape(count, -1).view(float).T
            if self._number_columns.size:
                corner += (self._number_columns * scalings[1].ravel() ** 2) @ self._number_columns.T
            # Constraints may repeat each other, or the sum of the POVM.
            corner.flat[:: count + 1] *= 1 + tolerances.TIE
            matrix[size:, size:] = corner
        if self.sdp.normalisation.systems:
            free = self.sdp.normalisation.projection
            weight = matrix.diagonal()[:size].mean()
            matrix[:size] -= free @ matrix[:size]
            matrix = matrix.T.copy()
            matrix[:size] -= free @ matrix[:size]
            # X has no free part, so any positive entries there keep the system regular.
            matrix[:size, :size] += (weight * free).toarray()
        return matrix

    def _fixed_part(self, rows: Array) -> Array:
        """Packed operators without the part that the normalisation leaves free."""
        if not self.sdp.normalisation.systems:
            return rows
        squares = rows.reshape(-1, *self.outcome_bases.shape[1:])
        return rows - self.sdp.normalisation.free_part(squares).reshape(rows.shape)

    def _linear_part(self, y: Array) -> Array:
        """Each outcome's operators of the linear constraints, summed with their multipliers."""
        part: Array = y[self.size :] @ self._linear_rows
        return part.view(self._dtype).reshape(self.outcome_bases.shape)

    def _unpacked(self, flat: Array) -> Array:
        squares = flat.reshape(-1, *self.outcome_bases.shape[1:])
        return unpacked(squares, real=self._dtype.kind == "f")

    def _into_bases(self, operators: Array) -> Array:
        bases = self.outcome_bases
        return bases @ operators @ self._adjoint_bases if self._has_own_bases else operators

    def _out_of_bases(self, blocks: Array) -> Array:
        return self._adjoint_bases @ blocks @ self.outcome_bases if self._has_own_bases else blocks


class PPTForm(LinearForm):
    """For `ppt` with supports: Σ Π_j = 1, and a second block that equals each Π_j^Γ."""

    def __init__(self, sdp: SDP) -> None:
        super().__init__(sdp)
        dim = sdp.states.dim
        #: Like `outcome_bases`, for the partial transposes.
        self._image_bases = np.array([padded(rows, dim) for rows in sdp.image_supports()])
        self.costs.append(-_padding(self._image_bases).astype(self._dtype))
        # On a narrowed face some equations say 0 = 0. Positive entries in their place keep the
        # system regular.
        self._void = {j: f.unconstrained_part() for j, f in enumerate(sdp.faces) if f.is_narrowed}
        self.bounds = np.pad(self.bounds, (0, self.outcome_bases.size))

    def start(self) -> Array:
        without_witnesses = super().start()
        witnesses = np.tile(without_witnesses, len(self.outcome_bases))
        return np.concatenate([2 * without_witnesses, witnesses])

    def dual(self, y: Array) -> Dual:
        matrices = self._unpacked(y)
        return Dual(matrices[0], witnesses=self.sdp.images(matrices[1:]))

    def apply(self, blocks: Stacks) -> Array:
        elements = self._out_of_bases(blocks[0])
        misfits = self.sdp.images(self._out_of_image_bases(blocks[1])) - elements
        return np.concatenate([packed(elements.sum(axis=0)), packed(misfits)])

    def adjoint(self, y: Array) -> Stacks:
        matrices = self._unpacked(y)
        outcome_bases = self._image_bases
        witnesses = outcome_bases @ self.sdp.images(matrices[1:]) @ dagger(outcome_bases)
        return [self._into_bases(matrices[0] - matrices[1:]), witnesses]

    def _out_of_image_bases(self, blocks: Array) -> Array:
        unframed: Array = dagger(self._image_bases) @ blocks @ self._image_bases
        return unframed

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        """Eliminates the Q_j one by one. Γ only permutes the packed entries."""
        permutation = self.sdp.cones[0].permutation
        reduced = np.zeros((self.size, self.size))
        solvers, couplings = [], []
        stacks = self._out_of_bases(scalings[0]), self._out_of_image_bases(scalings[1])
        for outcome, (own, transposed) in enumerate(zip(*stacks)):
            first = packed_congruence(own[None])
            second = packed_congruence(transposed[None])[np.ix_(permutation, permutation)]
            both = first + second
            if outcome in self._void:
                both += (both.diagonal().mean() or 1) * self._void[outcome]
            solvers.append(lu_solver(both))
            couplings.append(solvers[-1](first))
            reduced += second @ couplings[-1]
        solve_reduced = lu_solver(reduced)

        def solve(right_side: Array) -> Array:
            head, *tails = right_side.reshape(-1, self.size)
            operator = solve_reduced(head + sum(t @ c for t, c in zip(tails, couplings)))
            witnesses = [
                solver(tail) + coupling @ operator
                for solver, tail, coupling in zip(solvers, tails, couplings)
            ]
            return np.concatenate([operator, *witnesses])

        return solve
