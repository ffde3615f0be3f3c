"""Minimum error as a smooth function without constraints, on which the fast methods move.

With C_i = F_i† F_i, the optimum of Σ Tr(C_i Π_i) is the maximum over square blocks A_i of

    f(A) = 2 Tr X − Σ |A_i|²,   X = (G† G)^½,   G = the stack of A_i F_i.

The rows V = G X⁻¹ are a POVM. Half the gradient is A_i (K_i − 1) with K_i = F_i X⁻¹ F_i†, so a
unit step is the Ježek–Řeháček–Fiurášek iteration. K_i is the *ratio* of C_i to X: the condition
X ≥ C_i is K_i ≤ 1, so X times the largest eigenvalue of any K_i is dual feasible.

See "A problem without constraints" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, eigh, slices
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.solution import Solution

_LEAST_CURVATURE = 0.005
_FEW_ROWS = 32
#: How often a line search shortens a step, and by what factor.
BACKTRACKS = 6
BACKTRACKING = 0.3


class Spectra(NamedTuple):
    """The eigensystems of a stack of matrices."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, stack: Array) -> "Spectra":
        """Diagonalise each matrix. For 1 by 1 matrices, the `vectors` must not be used."""
        if stack.shape[1] == 1:
            return cls(stack[:, 0].real, stack)
        return cls(*np.linalg.eigh(stack))


@dataclass(slots=True)
class AscentPoint:
    #: Every A_i, flattened into one vector.
    blocks: Array
    #: Half the gradient of f, in the same order.
    gradient: Array
    #: V, with the operators of equal rank together.
    rows: Array
    #: The eigenvalues and eigenvectors of X.
    spectrum: Array
    vectors: Array

    @property
    def value(self) -> float:
        return float(2 * self.spectrum.sum() - np.vdot(self.blocks, self.blocks).real)

    @property
    def squared_gradient(self) -> float:
        return float(np.vdot(self.gradient, self.gradient).real)


class _BlockDiagonal:
    """All the A_i as one matrix. For few rows, one product is faster than one for each stack."""

    def __init__(self, stacks: list[Array]) -> None:
        ranks = [stack.shape[1] for stack in stacks for _ in stack]
        owners = np.repeat(np.arange(len(ranks)), ranks)
        self._entries = np.flatnonzero(owners[:, None] == owners)
        self.use(stacks)

    def use(self, stacks: list[Array]) -> None:
        self._rows = _joined(stacks).reshape(-1, stacks[0].shape[2])
        self._adjoint = dagger(self._rows)

    def weighted(self, blocks: Array) -> Array:
        size = len(self._rows)
        matrix = np.zeros(size * size, blocks.dtype)
        matrix[self._entries] = blocks
        product: Array = matrix.reshape(size, size).dot(self._rows)
        return product

    def images(self, rows: Array) -> Array:
        images: Array = rows.dot(self._adjoint).take(self._entries)
        return images


class FactoredObjective:
    """Evaluates f. Operators of equal rank are batched into one stack, as operator by row by d."""

    def __init__(self, factors: Factors, tol: float) -> None:
        self.factors = factors
        self.dim = factors.dim
        self.margin = margin_for(tol, factors.dim)
        #: How often f was evaluated.
        self.steps = 0
        #: Until this fails, eigh(G†G) is used. It beats svd(G), but squares the condition number.
        self.is_well_conditioned = True
        self._least_ratio = np.finfo(float).eps / tol
        self._stacks = [factors.rows[group] for group in factors.groups]
        self._adjoints = [dagger(stack) for stack in self._stacks]
        self._shapes = [(*group.shape, group.shape[1]) for group in factors.groups]
        self._slices = slices(group.size * group.shape[1] for group in factors.groups)
        self._row_slices = slices(group.size for group in factors.groups)
        self._diagonal = _BlockDiagonal(self._stacks) if len(factors.rows) <= _FEW_ROWS else None

    def start(self, povm: Factors | None = None, seed: float = 0.0) -> AscentPoint:
        """The point for that POVM plus `seed`·1, or for the square-root measurement."""
        factors = self.factors
        if povm is None:
            identities = [np.tile(np.eye(rank).ravel(), count) for count, rank, _ in self._shapes]
            return self.at(_joined(identities).astype(factors.rows.dtype))
        # A_i = V_i F_i† matters only through A_i† A_i, and its square root has the right shape.
        elements = povm.blocks()
        blocks = []
        for group, adjoints in zip(factors.groups, self._adjoints):
            for owner, adjoint in zip(factors.owners[group[:, 0]], adjoints):
                amplitudes = np.concatenate([elements[owner] @ adjoint, np.sqrt(seed) * adjoint])
                _, values, right = np.linalg.svd(amplitudes, full_matrices=False)
                blocks.append((dagger(right) * values) @ right)
        return self.at(_joined(blocks))

    def at(self, blocks: Array) -> AscentPoint:
        """Evaluate f and its gradient."""
        self.steps += 1
        rows, spectrum, vectors = self._polar(self._weighted(blocks))
        return AscentPoint(blocks, self._images(rows) - blocks, rows, spectrum, vectors)

    def _weighted(self, blocks: Array) -> Array:
        """G."""
        if self._diagonal is not None:
            return self._diagonal.weighted(blocks)
        products = [block @ stack for block, stack in zip(self._block_stacks(blocks), self._stacks)]
        return _joined(products).reshape(-1, self.dim)

    def _images(self, rows: Array) -> Array:
        """Every V_i F_i† = A_i K_i, flattened into one vector."""
        if self._diagonal is not None:
            return self._diagonal.images(rows)
        pairs = zip(self._row_stacks(rows), self._adjoints)
        return _joined([part @ adjoint for part, adjoint in pairs])

    def _polar(self, weighted: Array) -> tuple[Array, Array, Array]:
        """V, and the eigenvalues and eigenvectors of X."""
        if self.is_well_conditioned:
            squares, vectors = eigh(weighted.conj().T.dot(weighted))
            self.is_well_conditioned = bool(squares[0] > self._least_ratio * squares[-1])
        if self.is_well_conditioned:
            spectrum = np.sqrt(squares + self.margin**2)
            return weighted.dot((vectors / spectrum).dot(vectors.conj().T)), spectrum, vectors
        rows, spectrum, vectors = polar_parts(weighted, self.margin)
        return rows @ dagger(vectors), spectrum, vectors

    def ratios(self, point: AscentPoint) -> list[Spectra]:
        """Each stack of K_i, for X plus the margin, which absorbs the rounding of X."""
        whitening = point.vectors / np.sqrt(point.spectrum + self.margin)
        whitened = [stack @ whitening for stack in self._stacks]
        return [Spectra.of(part @ dagger(part)) for part in whitened]

    def dual_trace(self, point: AscentPoint) -> float:
        return float(point.spectrum.sum() + self.margin * self.dim)

    def povm(self, point: AscentPoint) -> Factors:
        """V, in the order of the operators."""
        rows = np.empty_like(point.rows)
        rows[_joined(self.factors.groups)] = point.rows
        return self.factors.with_rows(rows)

    def solution(self, point: AscentPoint, scale: float, gap: float) -> Solution:
        """The nearly exact POVM at `point`, with the dual point `scale`·X and their `gap`."""
        dual = (point.vectors * (scale * (point.spectrum + self.margin))) @ dagger(point.vectors)
        return Solution.of(self.povm(point), Dual(dual), gap=gap)

    def precondition(self, point: AscentPoint, ratios: list[Spectra]) -> Array:
        """Turn each A_i, in place, into the eigenbases of Π_i and K_i.

        There the Hessian is nearly diagonal: entry (a, b) has curvature λ_a(Π_i) + |1 − λ_b(K_i)|.

        Returns:
            The inverse curvature for each real coordinate of the blocks.
        """
        blocks = self._block_stacks(point.blocks)
        gradients = self._block_stacks(point.gradient)
        inverses = []
        for index, rows in enumerate(self._row_stacks(point.rows)):
            ratio, element = ratios[index], Spectra.of(rows @ dagger(rows))
            if rows.shape[1] > 1:
                self._stacks[index] = dagger(ratio.vectors) @ self._stacks[index]
                self._adjoints[index] = dagger(self._stacks[index])
                turn = dagger(element.vectors)
                blocks[index][:] = turn @ blocks[index] @ ratio.vectors
                gradients[index][:] = turn @ gradients[index] @ ratio.vectors
                rows[:] = turn @ rows
            curvature = element.values[:, :, None] + np.abs(1 - ratio.values)[:, None, :]
            inverses.append(1 / (curvature + _LEAST_CURVATURE))
        if self._diagonal is not None:
            self._diagonal.use(self._stacks)
        reals_per_entry = point.blocks.itemsize // 8
        return np.repeat(_joined(inverses), reals_per_entry)

    def _block_stacks(self, flat: Array) -> list[Array]:
        """Views of flattened blocks, as one stack for each rank."""
        return [flat[part].reshape(shape) for part, shape in zip(self._slices, self._shapes)]

    def _row_stacks(self, rows: Array) -> list[Array]:
        """Views of the POVM's rows, as one stack for each rank."""
        return [rows[part].reshape(x.shape) for part, x in zip(self._row_slices, self._stacks)]


def _joined(parts: list[Array]) -> Array:
    return parts[0].ravel() if len(parts) == 1 else np.concatenate([p.ravel() for p in parts])


def margin_for(tol: float, dim: int) -> float:
    """How far X is kept from singular. Added twice, it costs the bound a quarter of `tol`."""
    return tol / (8 * dim)


def polar_parts(weighted: Array, margin: float) -> tuple[Array, Array, Array]:
    """The polar decomposition G = V X of the rows G = `weighted`, with X = (G†G + margin²)^½.

    Returns:
        V in the eigenbasis of X, the eigenvalues of X, and its eigenvectors as columns.
    """
    height, dim = weighted.shape
    if height < dim:
        weighted = np.concatenate([weighted, np.zeros((dim - height, dim))])
    left, values, right = np.linalg.svd(weighted, full_matrices=False)
    spectrum = np.hypot(values, margin)
    return left[:height] * (values / spectrum), spectrum, dagger(right)
