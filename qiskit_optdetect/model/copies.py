"""The spaces of copies. A few copies have their real amplitudes, and many have stand-ins."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.composite import TensorPower
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model import spaces, spins
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.spaces import MPSSpace, OverlapSpace, Space, Stored
from qiskit_optdetect.model.spins import QubitCopies, SchurBlocks
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.mps.states import MPS, SharedMPS

MAX_CIRCUIT_QUBITS = 10_000


_MAX_WHOLE_COPIES = 4  # Up to here one matrix is quicker than the blocks of total spin.
_MAX_WRITTEN_AMPLITUDES = 2 * 10**8  # In all states, on demand: 12 copies of three, or 13 of two.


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
    """All amplitudes of such copies. Solving never asks for them."""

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


class _StandInSpace(OverlapSpace):
    """Stand-ins for states of real qubits."""

    has_qubits = True

    def require_qubits(self, purpose: str) -> None:
        if self.num_qubits > MAX_CIRCUIT_QUBITS:
            raise InvalidInputError(
                f"These copies have {self.num_qubits:,} qubits, and the limit to {purpose} is "
                f"{MAX_CIRCUIT_QUBITS:,}. Use fewer; the probabilities need only their overlaps."
            )

    def require_amplitudes(self, purpose: str) -> None:
        raise InvalidInputError(
            f"So many copies are kept by their overlaps, with no amplitudes to {purpose}. "
            "Use fewer copies. A channel that acts on each copy can come before copies()."
        )

    def require_same_basis(self, other: Space, name: str) -> None:
        if type(other) is not type(self) or not self._has_basis_of(other):
            raise InvalidInputError(
                f"{name} has dimension {other.dim}, like the stand-ins for these copies, but the "
                f"copies are {self.num_qubits:,} qubits. Use all of those; a measurement can be a "
                "circuit."
            )

    def _has_basis_of(self, other: Any) -> bool:
        raise NotImplementedError


class SpinSpace(_MixedCopiesSpace, _StandInSpace):
    """Stand-ins for many such copies, in which each block occurs only once."""

    def __str__(self) -> str:
        return f"on {self.num_qubits:,} copies of a qubit"

    @property
    def num_qubits(self) -> int:
        return self.copies.num_copies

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

    def _has_basis_of(self, other: "SpinSpace") -> bool:
        return other.num_qubits == self.num_qubits


@dataclass(frozen=True, eq=False)
class CopiesSpace(_StandInSpace):
    """Stand-ins for `count` copies of each of some pure states of qubits.

    The MPS of all copies is made only for a circuit, so solving costs the same for any count.
    """

    #: One copy of each state.
    single: SharedMPS
    count: int
    #: As rows of kets.
    stand_ins: Array

    @property
    def num_qubits(self) -> int:
        return self.count * len(self.single.mps)

    def of_mixtures(self) -> Space:
        return OverlapSpace(self.dims)

    def _has_basis_of(self, other: "CopiesSpace") -> bool:
        return np.array_equal(other.stand_ins, self.stand_ins)

    def as_mps(self, kets: Array) -> SharedMPS | None:
        """`kets` must be the stand-ins themselves."""
        mps, single_kets = self.single
        states = [mps_states.right_canonical(mps, ket) * self.count for ket in single_kets]
        found = mps_states.shared(states)
        return None if found is None else found[0]

    def product_marginals(self, states: Factors) -> Array | None:
        single = spaces.marginals_if_pure(self.single)
        return None if single is None else np.tile(single, (1, self.count, 1, 1))

    def coordinates_of_mps(self, mps: MPS) -> Array | None:
        shared = self.as_mps(self.stand_ins)
        if shared is None:
            return None
        aligned_mps, columns = mps_states.aligned(shared, self.stand_ins)
        inside: Array = columns @ mps_states.overlaps(aligned_mps, mps)
        return inside

    def single_copy(self, states: Factors) -> tuple[Factors, int]:
        return states.with_rows(self.single.kets.conj()), self.count

    def stored(self, states: Factors) -> Stored:
        single = {**spaces.stored_mps(self.single.mps), "copied_kets": self.single.kets}
        return Stored(
            {**self._header(), "copies": self.count}, spaces.stored_states(states) | single
        )

    def fault(self, states: Factors) -> str | None:
        kets = self.single.kets
        if not isinstance(self.count, int) or self.count < 1 or len(kets) != len(states):
            return "the copies are not described"
        if len(kets) <= mps_states.MAX_SHARED_BOND:  # More have no circuit that would use them.
            overlaps = kets.conj() @ kets.T
            overlaps /= np.maximum(1, np.abs(overlaps))
            error = np.abs(overlaps ** float(self.count) - states.rows @ dagger(states.rows)).max()
            if error > tolerances.NORMALISED * self.count:
                return "the stand-ins do not have the overlaps of the copies"
        return super().fault(states)


def of_pure_copies(space: Space, count: int, kets: Array, stand_ins: Array) -> Space:
    """The space of `stand_ins`, which have the overlaps of `count` copies of `kets` in `space`."""
    dims = stand_ins.shape[1:]
    if isinstance(space, CopiesSpace):
        return replace(space, dims=dims, count=count * space.count, stand_ins=stand_ins)
    is_one_qubit = space.is_dense and space.dim == 2
    single = SharedMPS([np.eye(2)[None]], kets) if is_one_qubit else space.as_mps(kets)
    return OverlapSpace(dims) if single is None else CopiesSpace(dims, single, count, stand_ins)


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


def restored(header: dict[str, Any], arrays: dict[str, Array]) -> tuple[Space, Factors]:
    """The space of a saved result, whatever its kind, and the states in it.

    Raises:
        ValueError: The entries are damaged.
    """
    dims = tuple(header["dims"])
    states = Factors(arrays["state_rows"], arrays["state_ranks"])
    if "mixed_copies" in header:
        count = whole_number(header["mixed_copies"], "mixed_copies", 1)
        if states.fault() or states.dim != 2 or count > spins.MAX_COPIES:
            raise ValueError("the copies are not described")
        if np.abs(states.traces() - 1).max() > tolerances.NORMALISED:
            raise ValueError("a copied state does not have the trace 1")
        space, copied, _ = of_mixed_copies(QubitCopies(states, count), not header["overlaps_only"])
        if space.dims != dims:
            raise ValueError("the copies do not have the stated subsystems")
        return space, copied
    if "chain_bonds" not in arrays:
        return (OverlapSpace(dims) if header["overlaps_only"] else Space(dims)), states
    mps = spaces.restored_mps(arrays)
    if not header["overlaps_only"]:
        return MPSSpace(dims, mps), states
    single = SharedMPS(mps, arrays["copied_kets"])
    return CopiesSpace(dims, single, header["copies"], states.rows.conj()), states
