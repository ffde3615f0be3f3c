"""Positive operators kept as thin factors: the form that states and POVMs share.

An operator of rank r in dimension d is F†F for an r by d matrix F. Each row v of F is a bra, and
v†v is one rank-one *piece* of the operator. The factors of several operators are stacked.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, is_non_negative, row_weights

# Beyond this many entries an in-place QR beats the SVD, and needs one copy instead of three.
_LARGE = 2**16
_BATCH = 2**22  # The most overlaps of rows that are held at once.
_MANY = 32  # From so many operators on, those of equal rank are multiplied as one stack.


@dataclass(frozen=True, eq=False)
class Factors:
    """Operators F_i† F_i, where F_i is the next `ranks[i]` of `rows`."""

    #: Σ ranks by d.
    rows: Array
    #: One integer for each operator.
    ranks: Array

    @classmethod
    def from_blocks(cls, blocks: Sequence[Array]) -> "Factors":
        """Stack one block of rows for each operator."""
        return cls(np.concatenate(blocks), np.array([len(block) for block in blocks]))

    @classmethod
    def from_rows(cls, rows: Array, owners: Array, count: int) -> "Factors":
        """`count` operators from `rows` in any order, given the operator that each belongs to."""
        return cls(rows[np.argsort(owners, kind="stable")], np.bincount(owners, minlength=count))

    @classmethod
    def mixture(cls, parts: Sequence[tuple[float, "Factors"]]) -> "Factors":
        """The sum of several lists of operators, each times the weight that comes before it."""
        rows = np.concatenate([np.sqrt(weight) * part.rows for weight, part in parts])
        owners = np.concatenate([part.owners for _, part in parts])
        return cls.from_rows(rows, owners, len(parts[0][1]))

    @classmethod
    def always(cls, outcome: int, count: int, dim: int) -> "Factors":
        """The POVM with `count` outcomes that always gives that one."""
        return cls(np.eye(dim), dim * (np.arange(count) == outcome))

    def __len__(self) -> int:
        return len(self.ranks)

    @property
    def dim(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def is_pure(self) -> bool:
        """Whether every operator has exactly one row."""
        return len(self.rows) == len(self.ranks) == np.count_nonzero(self.ranks)

    @property
    def is_complete(self) -> bool:
        """Whether the operators sum to the identity."""
        return is_isometry(self.rows)

    @cached_property
    def owners(self) -> Array:
        """The operator that each row belongs to."""
        return np.arange(len(self.ranks)).repeat(self.ranks)

    @cached_property
    def groups(self) -> list[Array]:
        """The operators' row numbers, grouped so that equal ranks can be handled as one array.

        Each group is a table with one line for each operator of that rank.
        """
        starts = np.cumsum(self.ranks) - self.ranks
        return [
            starts[self.ranks == rank, None] + np.arange(rank)
            for rank in sorted(set(self.ranks.tolist()) - {0})
        ]

    def fault(self) -> str | None:
        """Why `ranks` do not describe `rows`, as in a damaged file; None if they do."""
        are_counts = self.ranks.dtype.kind in "iu" and is_non_negative(1.0 * self.ranks, len(self))
        if self.rows.ndim != 2 or not are_counts or self.ranks.sum() != len(self.rows):
            return "the ranks do not fit the rows"
        return None

    def blocks(self) -> list[Array]:
        """The factor F_i of each operator."""
        ends = list(accumulate(self.ranks.tolist()))
        return [self.rows[start:end] for start, end in zip([0, *ends], ends)]

    def dense(self) -> Array:
        """Each operator F_i† F_i, written out as a matrix."""
        if len(self) < _MANY:
            return np.array([dagger(block) @ block for block in self.blocks()])
        matrices = np.zeros((len(self), self.dim, self.dim), self.rows.dtype)
        for group in self.groups:
            matrices[self.owners[group[:, 0]]] = dagger(self.rows[group]) @ self.rows[group]
        return matrices

    def with_rows(self, rows: Array) -> "Factors":
        """Operators with the same ranks as these, made of other `rows`."""
        return Factors(rows, self.ranks)

    def selected(self, is_chosen: Array) -> "Factors":
        return Factors(self.rows[is_chosen[self.owners]], self.ranks[is_chosen])

    def traces(self) -> Array:
        return self.totals(row_weights(self.rows))

    def scaled(self, weights: Array) -> "Factors":
        """Operator i times `weights[i]`."""
        return self.with_rows(self.rows * np.sqrt(weights).repeat(self.ranks)[:, None])

    def kept(self, keep: Array) -> "Factors":
        """These operators with only the rows that the mask `keep` marks."""
        return Factors(self.rows[keep], np.bincount(self.owners[keep], minlength=len(self)))

    def extended(self, rows: Array, owners: Array) -> "Factors":
        """These operators with further `rows`, each added to the operator that `owners` names."""
        all_owners = np.concatenate([self.owners, owners])
        return Factors.from_rows(np.concatenate([self.rows, rows]), all_owners, len(self))

    def orthogonalised(self) -> "Factors":
        """Rewrite each operator so that its rows lie along its eigenvectors."""
        if self.ranks.max() <= 1:
            return self
        rows = self.rows.copy()
        for group in self.groups:
            if group.shape[1] > 1:
                stack = rows[group]
                rows[group] = dagger(np.linalg.eigh(stack @ dagger(stack))[1]) @ stack
        return self.with_rows(rows)

    def totals(self, values: Array) -> Array:
        """Sum `values`, which have one entry for each row, over each operator's rows."""
        if values.ndim == 1:
            return np.bincount(self.owners, values, len(self))
        if self.is_pure:
            return values
        sums = np.zeros((len(self), *values.shape[1:]))
        used = self.ranks > 0
        sums[used] = np.add.reduceat(values, (np.cumsum(self.ranks) - self.ranks)[used])
        return sums

    def overlaps(self, other: "Factors") -> Array:
        """The table of Tr(A_i B_j), where the A_i are these operators and the B_j are `other`."""
        step = max(1, _BATCH // max(1, len(other.rows)))
        batches = (self.rows[start : start + step] for start in range(0, len(self.rows) or 1, step))
        by_row = [other.totals(np.abs(other.rows @ dagger(rows)) ** 2) for rows in batches]
        return self.totals((np.hstack(by_row) if by_row[1:] else by_row[0]).T)

    def paired_overlaps(self, other: "Factors") -> Array:
        """Tr(A_i B_i) for each of these operators, in memory linear in their number."""
        if len(self) == len(other) and self.is_pure:
            return other.totals(np.abs(np.vecdot(self.rows[other.owners], other.rows)) ** 2)
        pairs = zip(self.blocks(), other.blocks())
        return np.array([row_weights(a @ dagger(b)).sum() if len(b) else 0.0 for a, b in pairs])

    def crossed_overlaps(self, other: "Factors") -> Array:
        """Σ_{j≠i} Tr(A_i B_j) for each of these operators, without forming the whole table."""
        sums = np.zeros(len(self.rows))
        step = max(1, _LARGE // max(1, len(other.rows)))
        adjoint = dagger(other.rows)
        for start in range(0, len(sums), step):
            part = slice(start, start + step)
            wrong = self.owners[part, None] != other.owners
            sums[part] = row_weights(wrong * (self.rows[part] @ adjoint))
        return self.totals(sums)

    def on_basis(self, basis: Array | None) -> "Factors":
        """The operators in coordinates on the orthonormal rows `basis`. None changes nothing."""
        return self if basis is None else self.with_rows(self.rows @ dagger(basis))

    def on_span(self) -> tuple[Array | None, "Factors", Array]:
        """Restrict the operators to the span of the rows.

        Returns orthonormal rows Q for the span (None for the whole space), the factors
        F Q†, and for each operator the norm of the part of F_i that Q leaves out.
        """
        height, width = self.rows.shape
        nothing = np.zeros(len(self))
        if height >= width:
            if _clearly_independent(self.rows):
                return None, self, nothing
            basis, rows = None, self.rows
        else:
            qr = np.linalg.qr if self.rows.size <= _LARGE else _lean_qr
            columns, triangle = qr(self.rows.T)
            basis, rows = columns.T, triangle.T
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        keep = values > tolerances.SPAN * values[0]
        if keep.all():
            return basis, self.with_rows(rows), nothing
        discarded = np.sqrt(self.totals(row_weights(left[:, ~keep] * values[~keep])))
        basis = right[keep] if basis is None else right[keep] @ basis
        return basis, self.with_rows(left[:, keep] * values[keep]), discarded


def _clearly_independent(columns: Array) -> bool:
    """Whether the columns are so far from dependent that no SVD is needed to show it."""
    squares = np.linalg.eigvalsh(dagger(columns) @ columns)
    return bool(squares[0] > tolerances.ROUNDING * squares[-1])


def _lean_qr(matrix: Array) -> tuple[Array, Array]:
    """A thin QR decomposition that needs only one copy of the matrix."""
    copy = np.array(matrix, order="F")
    columns, triangle = scipy.linalg.qr(copy, mode="economic", overwrite_a=True, check_finite=False)
    return columns, triangle
