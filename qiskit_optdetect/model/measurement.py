"""The checked content of a POVM."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, fits_in_memory, require_memory
from qiskit_optdetect.core.linalg import Array, completed, dagger, root_rows, thin_rows, unit_rows
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.model import born
from qiskit_optdetect.model.change_of_basis import moved, share_coordinates, written_out
from qiskit_optdetect.model.copies import MAX_COUNTED_COPIES, SpinSpace
from qiskit_optdetect.model.spaces import OverlapSpace, Space, digest

_MUCH = 0.01  # A smaller weight in unresolved directions is not worth a warning.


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
    #: Rows that span the states that it was made for, if that is less than the subspace.
    own_span: Array | None = None
    #: Whether it comes from `tensor`. Then no single outcome takes what lies outside.
    is_product: bool = False
    #: Whether its states have full rank, and are only too faint to resolve beyond `own_span`.
    has_unresolved: bool = False

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each element on the whole space."""
        ranks = self.factors.ranks.tolist()
        ranks[self.outside_outcome] += self.space.dim - self.factors.dim
        return tuple(ranks)

    def probabilities(self, states: Factors, space: Space, within_span: bool = False) -> Array:
        """P(j|i) for `states` of the same system, whose coordinates belong to `space`.

        With `within_span`, only their part in the span of this POVM's own states counts.
        """
        return self.probabilities_in_batches([(states, space)], len(states), within_span)

    def probabilities_in_batches(
        self, batches: Iterable[tuple[Factors, Space]], count: int, within_span: bool
    ) -> Array:
        """The same for `count` states that come a few at a time."""
        require_memory(
            32 * count * len(self.labels),
            f"A table of {count:,} states by {len(self.labels):,} outcomes",
            "Pass fewer states at a time.",
        )
        rows = self.factors.rows if self.basis is None else self.factors.rows @ self.basis
        if within_span and self.own_span is not None:
            rows = rows @ dagger(self.own_span) @ self.own_span
        operators = self.factors.with_rows(rows)
        if self.has_unresolved:  # A further operator gives the weight that is resolved.
            assert self.own_span is not None
            operators = Factors.from_blocks([*operators.blocks(), self.own_span])
        table = np.concatenate([born.table(*batch, operators, self.space) for batch in batches])
        if self.has_unresolved:
            table, unresolved = table[:, :-1], 1 - table[:, -1].min()
            if unresolved > _MUCH:
                warn(
                    f"A state has the weight {unresolved:.2g} where this POVM's own states are too "
                    "faint to decide the answer. That part counts as outside their span, and "
                    "within_span=True leaves it out."
                )
        is_all_inside = self.basis is None and self.space.is_dense and not self.space.cutoffs
        if not within_span and not is_all_inside:
            outside = (1 - table.sum(axis=1)).clip(0)
            self._require_answer(outside.max())
            table[:, self.outside_outcome] += outside
        return table

    def _require_answer(self, outside_weight: float) -> None:
        if self.is_product and outside_weight > tolerances.GAP:
            raise InvalidInputError(
                f"The states have the weight {outside_weight:.2g} above the Fock levels of this "
                "product of POVMs. Make the states of both factors with a higher cutoff."
            )

    def on_subspace(self) -> Factors:
        """The elements without the projector on the rest, as rows of amplitudes."""
        rows = self.factors.rows if self.basis is None else self.factors.rows @ self.basis
        return self.factors.with_rows(self.space.amplitudes(rows.conj()).conj())

    def on_whole_space(self, what: str, copies: int = 1) -> Factors:
        """The elements as operators on the whole space.

        If `copies` arrays of that size would not fit in memory, the error names `what`.
        """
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
        are_real = _can_write_out(self.space, other.space)
        high, low = (each._written_out() if are_real else each for each in (self, other))
        high_factors = high.on_whole_space("A product", low.space.dim * sum(low.ranks))
        low_factors = low.on_whole_space("A product", high.space.dim * sum(high.ranks))
        pairs = product(high_factors.blocks(), low_factors.blocks())
        factors = Factors.from_blocks([np.kron(first, second) for first, second in pairs])
        # Labels of one length, such as bits, can be told apart without a separator.
        are_uniform = all(len(set(map(len, each.labels))) == 1 for each in (self, other))
        separator = "" if are_uniform else ", "
        labels = tuple(separator.join(pair) for pair in product(self.labels, other.labels))

        dims, cutoffs = low.space.dims + high.space.dims, low.space.cutoffs + high.space.cutoffs
        space = Space(dims, cutoffs=cutoffs if low.space.cutoffs and high.space.cutoffs else ())
        if not are_real:
            space = OverlapSpace(dims, digest(factors.rows))
        own_span = None
        if any(each._has_own_span(are_real) for each in (self, other)):
            own_span = np.kron(self._span_rows(are_real), other._span_rows(are_real))
        # Beside a factor whose states leave some space empty, weight outside the span is no fault.
        are_full = all(x.has_unresolved or not x._has_own_span(are_real) for x in (self, other))
        has_unresolved = are_full and own_span is not None
        return Measurement(factors, space, labels, None, 0, own_span, True, has_unresolved)

    def _has_own_span(self, is_real: bool) -> bool:
        """Whether its states leave a part of the space empty, be that the real one or not."""
        is_whole = self.space.is_dense or (not self.space.has_amplitudes and not is_real)
        is_part = not (is_whole or self.space.qubit_copies())
        return is_part or self.own_span is not None or self.basis is not None

    def _span_rows(self, is_real: bool) -> Array:
        """Rows of amplitudes that span its states, in the real system or among the stand-ins."""
        space, copies = self.space, self.space.qubit_copies()
        rows = self.basis if self.own_span is None else self.own_span
        rows = np.eye(space.size) if rows is None else rows
        if space.has_amplitudes or not is_real:
            return space.amplitudes(rows.conj()).conj()
        if copies is not None:
            return copies.written_out(Factors.from_blocks([rows])).rows
        return unit_rows(thin_rows(moved(rows.conj(), space, written_out(space)).conj(), 0.5))

    def _written_out(self) -> "Measurement":
        """The same measurement on all amplitudes of the real system, if it has stand-ins."""
        space = self.space
        if space.has_amplitudes:
            return self
        whole = written_out(space)
        copies = space.qubit_copies()
        if copies is not None:
            blocks = self.on_whole_space("A product")
            return Measurement(copies.written_out(blocks), whole, self.labels)
        kets = np.eye(space.size) if self.basis is None else self.basis.conj()
        # A direction in which the states have almost no weight is known too roughly to be moved.
        # Its row has lost its length, and is left out.
        left, lengths, basis = np.linalg.svd(moved(kets, space, whole).conj(), full_matrices=False)
        factors = self.factors.with_rows(self.factors.rows @ left[:, lengths > 0.5])
        return Measurement(factors, whole, self.labels, basis[lengths > 0.5], self.outside_outcome)

    def restricted(self, space: Space, basis: Array | None) -> Factors | None:
        """The elements on the span of the rows `basis`, in another `space` of the same system.

        None if only one of the two spaces has blocks of total spin, for then no such matrix exists.
        """
        kets = None if basis is None else basis.conj()
        if not share_coordinates(self.space, space):
            if any(isinstance(each, SpinSpace) for each in (space, self.space)):
                return None
            kets = moved(np.eye(space.size) if kets is None else kets, space, self.space)
        columns = None if kets is None else kets.T
        if self.basis is not None:
            columns = self.basis if columns is None else self.basis @ columns
        if columns is None:
            return self.factors
        uncovered = np.eye(columns.shape[1]) - dagger(columns) @ columns
        inside = self.factors.with_rows(self.factors.rows @ columns)
        return self._with_outside(inside, root_rows(uncovered, tolerances.SPECTRUM))

    def _with_outside(self, inside: Factors, outside: Array) -> Factors:
        return inside.extended(outside, np.full(len(outside), self.outside_outcome))


def _can_write_out(first: Space, second: Space) -> bool:
    """Whether a product of POVMs can act on the real systems. Warns if only its size forbids it."""
    if first.subsystems is None or second.subsystems is None:
        return False
    sizes = first.subsystems, second.subsystems
    dim = math.prod(math.prod(dims) ** min(count, MAX_COUNTED_COPIES) for dims, count in sizes)
    if (first.has_amplitudes and second.has_amplitudes) or fits_in_memory(
        4 * COMPLEX_BYTES * dim**2
    ):
        return True
    warn(
        f"A product of POVMs {first} and {second} is too large to write out, so it acts only on "
        "products of their stand-ins. For the real states, multiply the two POVMs' probabilities."
    )
    return False
