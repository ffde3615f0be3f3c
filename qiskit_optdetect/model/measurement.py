"""The checked content of a POVM."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, completed, dagger, root_rows, row_weights
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.model.subsystems import require_same_subsystems


@dataclass(frozen=True, eq=False)
class Measurement:
    """A POVM on a subspace. One of its elements also holds the projector on all the rest."""

    #: The elements, in coordinates on the subspace.
    factors: Factors
    space: Space
    labels: tuple[str, ...]
    #: Orthonormal rows that span the subspace, in the coordinates of `space`. None for all.
    basis: Array | None = None
    #: The outcome for whatever lies outside the subspace.
    outside_outcome: int = 0

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each element on the whole space."""
        ranks = self.factors.ranks.tolist()
        ranks[self.outside_outcome] += self.space.dim - self.factors.dim
        return tuple(ranks)

    def probabilities(self, columns: Array) -> Array:
        """Each outcome's probability for the state K K†, whose `columns` K are in `space`."""
        inside = columns if self.basis is None else self.basis @ columns
        probabilities = self.factors.totals(row_weights(self.factors.rows @ inside))
        if self.basis is not None or not self.space.is_dense:
            probabilities[self.outside_outcome] += max(0, 1 - probabilities.sum())
        return probabilities

    def on_subspace(self) -> Factors:
        """The elements without the projector on the rest, as rows of amplitudes."""
        rows = self.factors.rows if self.basis is None else self.factors.rows @ self.basis
        return self.factors.with_rows(self.space.amplitudes(rows.conj()).conj())

    def on_whole_space(self, what: str, copies: int = 1) -> Factors:
        """The elements in full. Refuses `what` if that many `copies` of them do not fit."""
        require_memory(
            4 * COMPLEX_BYTES * copies * sum(self.ranks) * self.space.dim,
            f"{what} for {len(self.labels)} outcomes {self.space}",
            "probabilities(state), and a result's confusion_matrix and to_circuit(), need none.",
        )
        inside = self.on_subspace()
        if self.factors.dim == self.space.dim:
            return inside
        basis = dagger(self.factors.rows) @ inside.rows
        outside = dagger(completed(dagger(basis), self.space.dim))[self.factors.dim :]
        return self._with_outside(inside, outside)

    def tensor(self, other: "Measurement") -> "Measurement":
        """The product measurement, with `other` on the first subsystems and as the faster index."""
        high = self.on_whole_space("A product", other.space.dim * sum(other.ranks))
        low = other.on_whole_space("A product", self.space.dim * sum(self.ranks))
        blocks = [np.kron(first, second) for first, second in product(high.blocks(), low.blocks())]
        # Labels of one length, such as bits, can be told apart without a separator.
        are_uniform = all(len(set(map(len, each.labels))) == 1 for each in (self, other))
        separator = "" if are_uniform else ", "
        labels = tuple(separator.join(pair) for pair in product(self.labels, other.labels))
        space = Space(other.space.dims + self.space.dims)
        return Measurement(Factors.from_blocks(blocks), space, labels)

    def restricted(self, space: Space, basis: Array | None) -> Factors:
        """The elements on the span of other rows `basis`, in another `space` of the same size."""
        if self.space.dim != space.dim:
            raise InvalidInputError(
                f"The POVM is {self.space}, but the states are {space}. Pass one that fits."
            )
        space.require_same_basis(self.space, "The POVM")
        require_same_subsystems(space.dims, self.space.dims, "The POVM")
        columns = self.space.columns_from(space, None if basis is None else dagger(basis))
        if self.basis is not None:
            columns = self.basis if columns is None else self.basis @ columns
        if columns is None:
            return self.factors
        uncovered = np.eye(columns.shape[1]) - dagger(columns) @ columns
        inside = self.factors.with_rows(self.factors.rows @ columns)
        return self._with_outside(inside, root_rows(uncovered, tolerances.SPECTRUM))

    def _with_outside(self, inside: Factors, outside: Array) -> Factors:
        return inside.extended(outside, np.full(len(outside), self.outside_outcome))
