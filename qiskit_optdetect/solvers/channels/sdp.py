"""The best probe and measurement for channels, as one semidefinite program.

With C_i = p_i J_i for Choi matrices J_i: maximise Σ Tr(C_i T_i) over *testers* T_i ≥ 0 with
Σ T_i = σ ⊗ 1 and Tr σ = 1. The dual minimises λmax(Tr_out Y) over Y ≥ C_i. A probe is a matrix A
with σ = A†A, which has a row for each basis state of the reference.

Some best Y lies on the span of the Kraus operators, so all is done in coordinates on that. See
"Channels" in docs/explanation/mathematics.md.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, LinearSolver, dagger, lu_solver
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.solvers.general.interior_point import (
    InteriorPoint,
    Stacks,
    follow_central_path,
)
from qiskit_optdetect.solvers.progress import Report


@dataclass(frozen=True, eq=False)
class ChannelSDP:
    """The weighted Choi matrices on a span."""

    #: An orthonormal basis of the span, as input by output by vector.
    basis: Array
    #: The C_i in that basis.
    operators: Array
    #: Whether that is the computational basis of the whole space.
    is_whole: bool

    @classmethod
    def of(cls, weighted: Factors, span: Array | None, shape: tuple[int, int]) -> "ChannelSDP":
        """Set up the problem on the orthonormal rows `span`, or on the whole space."""
        columns = np.eye(weighted.dim) if span is None else dagger(span)
        return cls(columns.reshape(*shape, -1), weighted.dense(), span is None)

    @property
    def input_dim(self) -> int:
        """The dimension of σ."""
        return len(self.basis)

    @property
    def span_dim(self) -> int:
        """The dimension of Y."""
        return int(self.basis.shape[2])

    def output_trace(self, operator: Array) -> Array:
        """Tr_out of an operator on the span."""
        flat = self.basis.reshape(self.input_dim, -1)
        half = (self.basis.reshape(-1, len(operator)) @ operator).reshape(flat.shape)
        traced: Array = half @ dagger(flat)
        return traced

    def probed(self, probe: Array) -> Array:
        """(A ⊗ 1) applied to the basis, as columns."""
        return on_input(probe, self.basis)

    def infeasibility(self, dual: Array) -> float:
        """A multiple of the identity that lifts `dual` above every C_i."""
        slacks = dual - self.operators
        with suppress(np.linalg.LinAlgError):  # Far quicker than the eigenvalues.
            np.linalg.cholesky(slacks + tolerances.SPECTRUM * np.eye(len(dual)))
            return tolerances.SPECTRUM
        return max(0.0, -float(np.linalg.eigvalsh(slacks).min()))

    def bound(self, dual: Array) -> float:
        """What a feasible Y proves."""
        return float(np.linalg.eigvalsh(self.output_trace(dual))[-1])


def on_input(matrix: Array, columns: Array) -> Array:
    """(A ⊗ 1) applied to vectors on the input and the output."""
    return (matrix @ columns.reshape(matrix.shape[1], -1)).reshape(-1, columns.shape[-1])


def packed_output_trace(columns: Array, input_dim: int) -> Array:
    """The matrix of Y ↦ Tr_out(B Y B†) on packed Y, for B = `columns`."""
    return packed_congruence(columns.reshape(input_dim, -1, columns.shape[1]).swapaxes(0, 1))


def solve_by_interior_point(sdp: ChannelSDP, report: Report) -> tuple[Array, Array]:
    """A probe of full rank, and a dual point."""
    form = _ChannelForm(sdp)
    count, size = len(sdp.operators), sdp.input_dim
    testers = np.tile(np.eye(sdp.span_dim, dtype=complex), (count, 1, 1)) / np.sqrt(count * size)
    probe = np.eye(size, dtype=complex) / np.sqrt(size)
    dual = 2 * np.linalg.eigvalsh(sdp.operators).max() * np.eye(sdp.span_dim)
    start = InteriorPoint([testers, probe[None]], np.append(packed(dual), 2 * sdp.bound(dual)))
    end = follow_central_path(form, start, tolerances.GAP / 10, report)
    return end.roots[1][0], form.dual(end.y)


class _ChannelForm:
    """The blocks are the T_i and σ. The unknowns are Y, and the bound λ on Tr_out Y."""

    def __init__(self, sdp: ChannelSDP) -> None:
        self.sdp = sdp
        size = sdp.input_dim
        self.costs = [sdp.operators.astype(complex), np.zeros((1, size, size), complex)]
        self.bounds = np.append(np.zeros(sdp.span_dim**2), 1.0)

    def dual(self, y: Array) -> Array:
        return unpacked(y[:-1].reshape(self.sdp.span_dim, -1))

    def apply(self, blocks: Stacks) -> Array:
        testers, (state,) = blocks
        on_span = dagger(self.sdp.basis.reshape(-1, self.sdp.span_dim)) @ self.sdp.probed(state)
        return np.append(packed(testers.sum(axis=0) - on_span), state.trace().real)

    def adjoint(self, y: Array) -> Stacks:
        dual = self.dual(y)
        slack = y[-1] * np.eye(self.sdp.input_dim) - self.sdp.output_trace(dual)
        return [np.broadcast_to(dual, self.costs[0].shape), slack[None]]

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        root = dagger(np.linalg.cholesky(scalings[1][0]))
        # Column k is what unknown k does to the slack of σ, in the scaled basis.
        by_dual = -packed_output_trace(self.sdp.probed(root), self.sdp.input_dim)
        moves = np.column_stack([by_dual, packed(root @ dagger(root))])
        matrix = moves.T @ moves
        matrix[:-1, :-1] += packed_congruence(scalings[0])
        return lu_solver(matrix)
