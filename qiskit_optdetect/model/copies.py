"""The spaces of copies of states.

A few copies are kept with all their amplitudes. Many copies are kept as stand-ins: small states
that give the same optimum as the real ones. `spaces` explains the idea.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.composite import TensorPower
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model import spaces, spins
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.spaces import Dims, Space, StandInSpace, Stored
from qiskit_optdetect.model.spins import QubitCopies, SchurBlocks
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.mps.states import SharedMPS

MAX_CIRCUIT_QUBITS = 10_000
MAX_COUNTED_COPIES = 100  # Far too many to write out, and an exact size would take long to find.
BATCH = 256  # Copies of more pure states than this are measured in batches.
_MAX_CHECKED_COPIES = 4096  # For up to this many states, the whole table of overlaps is compared.
_MAX_WHOLE_COPIES = 4  # Up to this many copies, one matrix is quicker than the blocks of spin.
# The most entries that are written out for all states together. It allows 12 copies of three
# states, or 13 copies of two.
_MAX_WRITTEN_AMPLITUDES = 2 * 10**8


@dataclass(frozen=True, eq=False)
class _MixedCopiesSpace(Space):
    """Copies of mixed qubits, which have one block for each total spin. See `spins`."""

    copies: QubitCopies

    def qubit_copies(self) -> QubitCopies:
        return self.copies

    def single_copy(self, states: Factors) -> tuple[Factors, int]:
        return self.copies.single, self.copies.num_copies

    def product_marginals(self, states: Factors) -> Array:
        return self.copies.marginals()

    def block_groups(self, states: Factors, least_dim: int) -> Array | None:
        return self.copies.groups if self.copies.num_copies > _MAX_WHOLE_COPIES else None


class WrittenCopiesSpace(_MixedCopiesSpace):
    """Copies of mixed qubits, with all their amplitudes. The solvers use only the blocks."""

    def blocks(self, states: Factors, groups: Array | None) -> Blocks:
        if groups is None:
            return Blocks((states,))
        copies = self.copies
        parts, has_full_rank = copies.stand_ins[0].parts, copies.single.ranks == 2
        return SchurBlocks(parts, copies.groups, has_full_rank, copies=copies)

    def of_mixtures(self) -> Space:
        return Space(self.dims)

    def stored(self, states: Factors) -> Stored:
        if self.num_qubits <= _MAX_WHOLE_COPIES:
            return super().stored(states)
        header = {**self._header(), "mixed_copies": self.num_qubits}
        return Stored(header, spaces.stored_states(self.copies.single), version=4)


def _require_few_qubits(space: Space, purpose: str) -> None:
    if space.num_qubits > MAX_CIRCUIT_QUBITS:
        raise InvalidInputError(
            f"These copies have {space.num_qubits:,} qubits, and the limit to {purpose} is "
            f"{MAX_CIRCUIT_QUBITS:,}. Use fewer; the probabilities need only their overlaps."
        )


def _no_amplitudes(purpose: str) -> InvalidInputError:
    return InvalidInputError(
        f"So many copies are kept by their overlaps, with no amplitudes to {purpose}. "
        "Use fewer copies. A channel that acts on each copy can come before copies()."
    )


class SpinSpace(_MixedCopiesSpace, StandInSpace):
    """Stand-ins for many copies of mixed qubits. Each total spin has its block only once."""

    def __str__(self) -> str:
        return f"on {self.num_qubits:,} copies of a qubit"

    @property
    def num_qubits(self) -> int:
        return self.copies.num_copies

    @property
    def has_qubits(self) -> bool:
        return True

    @property
    def subsystems(self) -> tuple[Dims, int]:
        return (2,), self.num_qubits

    def has_basis_of(self, other: Space) -> bool:
        return isinstance(other, SpinSpace)

    def of_one_state(self, index: int) -> Space:
        single = Factors.from_blocks([self.copies.single.blocks()[index]])
        return replace(self, copies=QubitCopies(single, self.num_qubits))

    def require_qubits(self, purpose: str) -> None:
        _require_few_qubits(self, purpose)

    def require_amplitudes(self, purpose: str) -> None:
        raise _no_amplitudes(purpose)

    def blocks(self, states: Factors, groups: Array | None) -> Blocks:
        copies = self.copies
        has_full_rank = copies.single.ranks == 2
        if groups is None:
            return Blocks((states,), None, has_full_rank)
        return Blocks(copies.stand_ins[0].parts, copies.groups, has_full_rank)

    def stored(self, states: Factors) -> Stored:
        header = {**self._header(), "mixed_copies": self.num_qubits}
        return Stored(header, spaces.stored_states(self.copies.single), version=3)

    def of_mixtures(self) -> Space:
        raise InvalidInputError(
            "So many copies of mixed qubits cannot be merged. Keep them apart, and group the "
            "answers with BayesCost."
        )

    def defining(self, states: Factors) -> Factors:
        return self.copies.single

    def fingerprint(self) -> bytes:
        return str(self.num_qubits).encode()


@dataclass(frozen=True, eq=False)
class PowerSpace(StandInSpace):
    """A subspace of `count` copies of the space `single`."""

    single: Space
    count: int

    def __str__(self) -> str:
        each = self.single
        if each.subsystems == ((2,), 1) and not each.cutoffs:
            return f"on {self.count:,} copies of a qubit"
        return f"on {self.count:,} copies, each {each.described()}"

    @property
    def subsystems(self) -> tuple[Dims, int] | None:
        inner = self.single.subsystems
        return None if inner is None else (inner[0], inner[1] * self.count)

    @property
    def single_cutoffs(self) -> Dims:
        return self.single.single_cutoffs


class ProductSpace(PowerSpace):
    """All products of the coordinates of `single`. It holds copies of mixtures of stand-ins."""

    def fault(self, states: Factors) -> str | None:
        if self.size != self.single.size ** min(self.count, self.size):
            return "the copies do not fit their spaces"
        return self.single.fault(Factors.always(0, 1, self.single.size)) or super().fault(states)


@dataclass(frozen=True, eq=False)
class CopiesSpace(PowerSpace):
    """The span of `count` copies of each of some pure states. Mixtures of those lie in it too.

    The MPS of all copies is made only for a circuit, so solving costs the same for any count.
    """

    #: One copy of each of those states, in the coordinates of `single`.
    kets: Array
    #: The coordinates of all copies of each, as rows of kets.
    stand_ins: Array
    #: One copy of each state as an MPS, if a circuit can prepare these states.
    chain: SharedMPS | None = None

    @property
    def copied(self) -> tuple[Space, Array, int]:
        """What is copied, and how often."""
        return self.single, self.kets, self.count

    @cached_property
    def inverse(self) -> Array:
        """The pseudo-inverse of the stand-ins: it writes a ket as a sum of the copied states."""
        return np.linalg.pinv(self.stand_ins, tolerances.FAINT_SPAN)

    @property
    def has_qubits(self) -> bool:
        return self.chain is not None

    @property
    def num_qubits(self) -> int:
        return self.count * self.single.num_qubits

    def has_basis_of(self, other: Space) -> bool:
        return (
            isinstance(other, CopiesSpace)
            and other.count == self.count
            and np.array_equal(other.kets, self.kets)
            and np.array_equal(other.stand_ins, self.stand_ins)
            and other.single.has_basis_of(self.single)
        )

    def require_qubits(self, purpose: str) -> None:
        if self.chain is None:
            super().require_qubits(purpose)
        _require_few_qubits(self, purpose)

    def require_amplitudes(self, purpose: str) -> None:
        if self.subsystems is None:
            super().require_qubits(purpose)
        raise _no_amplitudes(purpose)

    def of_mixtures(self) -> Space:
        return replace(self, chain=None)

    def as_mps(self, kets: Array) -> SharedMPS | None:
        """All copies as one MPS. `kets` must be the stand-ins that the space was made for."""
        if self.chain is None:
            return None
        mps, single_kets = self.chain
        states = [mps_states.right_canonical(mps, ket) * self.count for ket in single_kets]
        found = mps_states.shared(states)
        return None if found is None else found[0]

    def product_marginals(self, states: Factors) -> Array | None:
        single = None if self.chain is None else spaces.marginals_if_pure(self.chain)
        return None if single is None else np.tile(single, (1, self.count, 1, 1))

    def single_copy(self, states: Factors) -> tuple[Factors, int]:
        if not np.array_equal(states.rows.conj(), self.stand_ins):
            return states, 1
        return states.with_rows(self.kets.conj()), self.count

    def stored(self, states: Factors) -> Stored:
        if self.chain is None:
            return super().stored(states)
        single = {**spaces.stored_mps(self.chain.mps), "copied_kets": self.chain.kets}
        return Stored(
            {**self._header(), "copies": self.count}, spaces.stored_states(states) | single
        )

    def fault(self, states: Factors) -> str | None:
        kets, stand_ins = self.kets, self.stand_ins
        has_one_each = len(kets) == len(stand_ins) and (
            self.chain is None or len(kets) == len(states)
        )
        if not isinstance(self.count, int) or self.count < 1 or not has_one_each:
            return "the copies are not described"
        if kets.shape[1] != self.single.size or stand_ins.shape[1] != self.size:
            return "the copies do not fit their spaces"
        if len(kets) <= _MAX_CHECKED_COPIES:
            overlaps = kets @ dagger(kets)
            overlaps /= np.maximum(1, np.abs(overlaps))
            error = np.abs(overlaps ** float(self.count) - stand_ins @ dagger(stand_ins)).max()
            if error > tolerances.NORMALISED * self.count:
                return "the stand-ins do not have the overlaps of the copies"
        return self.single.fault(Factors(kets, np.ones(len(kets), int))) or super().fault(states)


def in_batches(single: Factors, space: Space, count: int) -> Iterator[tuple[Factors, Space]]:
    """Copies of many pure states, a few at a time, in a form that serves only to be measured.

    Each state is a coordinate of its own. That needs no stand-ins, but is no orthonormal basis.
    """
    for start in range(0, len(single), BATCH):
        kets = single.rows[start : start + BATCH].conj()
        identity = np.eye(len(kets))
        batch = CopiesSpace((len(kets),), space, count, kets, identity)
        vars(batch)["inverse"] = identity  # This fills the cache.
        yield Factors(identity, np.ones(len(kets), int)), batch


def of_pure_copies(space: Space, count: int, kets: Array, stand_ins: Array) -> Space:
    """The space whose coordinates stand for copies of some pure states.

    Args:
        kets: One copy of each state, as rows of coordinates in `space`.
        stand_ins: Short rows that have the same overlaps as the copies.
    """
    dims = stand_ins.shape[1:]
    if isinstance(space, CopiesSpace) and np.array_equal(kets, space.stand_ins):
        return replace(space, dims=dims, count=count * space.count, stand_ins=stand_ins)
    is_one_qubit = space.is_dense and space.dim == 2
    chain = SharedMPS([np.eye(2)[None]], kets) if is_one_qubit else space.as_mps(kets)
    return CopiesSpace(dims, space, count, kets, stand_ins, chain)


def of_mixed_copies(copies: QubitCopies, may_write: bool = True) -> tuple[Space, Factors, Array]:
    """The space and the states for those `copies`, and the weight that each state leaves out."""
    count = copies.num_copies
    if count > spins.MAX_COPIES:
        raise InvalidInputError(
            f"{count:,} copies of mixed qubits are beyond the limit of {spins.MAX_COPIES:,}. Use "
            "fewer; chernoff_exponent() of one copy says how fast the error falls."
        )
    amplitudes = 2**count * sum(rank**count for rank in copies.single.ranks.tolist())
    if may_write and amplitudes <= _MAX_WRITTEN_AMPLITUDES:
        states = TensorPower(copies.single, count)
        return WrittenCopiesSpace((2,) * count, copies), states, np.zeros(len(states))
    stand_ins, dropped = copies.stand_ins
    return SpinSpace((stand_ins.dim,), copies), stand_ins, dropped
