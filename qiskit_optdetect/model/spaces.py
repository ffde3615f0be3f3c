"""What the coordinates of an ensemble's states stand for.

The coordinates are usually the amplitudes. But the optimum depends only on how the states lie
relative to each other, so very large states are replaced by *stand-ins*: small states that lie in
the same way. For example, n pure states of any size have stand-ins in n dimensions with the same
overlaps.

Solvers see only coordinates. A space knows the rest: how coordinates embed in real qubits, how
large the real system is, and what a saved result must hold to restore that. Copies have their
spaces in `copies`, and `change_of_basis` leads from one space to another.
"""

import hashlib
import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qiskit_optdetect.core import simulation, sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, qubits_for
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.spins import QubitCopies
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.mps.states import MPS, SharedMPS

Dims = tuple[int, ...]
"""The sizes of subsystems, in Qiskit's order."""

_MAX_HIDDEN_BOND = 32  # The largest bond of an MPS that is looked for in a vector of amplitudes.


class Stored(NamedTuple):
    """What a saved result holds of a space. See reporting/README.md."""

    header: dict[str, Any]
    arrays: dict[str, Array]
    #: The first version of the format that can hold it.
    version: int = 1


@dataclass(frozen=True, eq=False)
class Space:
    """Amplitudes in the computational basis of real subsystems. The base of all other spaces."""

    dims: Dims
    #: If the system consists of optical modes, how many Fock levels are kept of each.
    cutoffs: Dims = field(default=(), kw_only=True)
    #: Whether the coordinates are the amplitudes themselves.
    is_dense: ClassVar[bool] = True
    #: Whether `amplitudes` are those of the real qubits, and not of stand-ins.
    has_amplitudes: ClassVar[bool] = True

    @property
    def has_qubits(self) -> bool:
        """Whether a circuit can run on the real subsystems of the states."""
        return True

    @property
    def dim(self) -> int:
        return math.prod(self.dims)

    @property
    def num_qubits(self) -> int:
        return qubits_for(self.dim)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.dim

    def __str__(self) -> str:
        if self.cutoffs:
            return f"on {self.num_modes} optical mode{'s' * (self.num_modes > 1)}"
        return f"in dimension {self.dim}"

    # The real system

    @property
    def subsystems(self) -> tuple[Dims, int] | None:
        """The real subsystems of one copy, and the number of copies. None if they are unknown."""
        return self.dims, 1

    @property
    def single_cutoffs(self) -> Dims:
        """The Fock cutoffs of one copy of the system."""
        return self.cutoffs

    @property
    def num_modes(self) -> int:
        """How many optical modes the system has; 0 if it is something else."""
        return len(self.single_cutoffs) * (self.subsystems[1] if self.subsystems else 0)

    def described(self) -> str:
        """The system in the user's own terms, for a message."""
        if self.cutoffs or not self.is_dense or len(set(self.dims)) > 1 or self.dim <= 8:
            return str(self)
        if self.dims[0] == 2:
            return f"on {len(self.dims)} qubits"
        return (
            f"on {len(self.dims)} subsystems {Space(self.dims[:1])}" if self.dims[1:] else str(self)
        )

    def has_basis_of(self, other: "Space") -> bool:
        """Whether `other`, a space of the same system, has the very same coordinates."""
        are_cut_alike = self.cutoffs == other.cutoffs or not (self.cutoffs and other.cutoffs)
        return self is other or (self.is_dense and other.is_dense and are_cut_alike)

    # Refusals

    def require_qubits(self, purpose: str) -> None:
        """Refuse a `purpose` that needs real subsystems, if there are none."""

    def require_amplitudes(self, purpose: str) -> None:
        """Refuse a `purpose` that needs every amplitude, if there are only stand-ins."""
        self.require_qubits(purpose)

    # Embedding

    def amplitudes(self, kets: Array) -> Array:
        return kets

    def as_mps(self, kets: Array) -> SharedMPS | None:
        """The rows `kets` in one MPS, if they have little entanglement."""
        are_qubits = self.dim == 2**self.num_qubits > 2
        if not are_qubits or len(kets) > mps_states.MAX_SHARED_BOND:
            return None
        return mps_states.from_amplitudes(kets, _MAX_HIDDEN_BOND)

    def as_one_mps(self, ket: Array) -> list[Array]:
        """The unit vector `ket` as a right-canonical MPS, which is empty if there is none."""
        if self.is_dense and self.dim == 2:
            return [ket.reshape(1, 2, 1)]
        shared = self.as_mps(ket[None]) if self.has_amplitudes else None
        return [] if shared is None else mps_states.right_canonical(shared.mps, shared.kets[0])

    def product_marginals(self, states: Factors) -> Array | None:
        """Each qubit's density matrix, as states by qubits by 2 by 2, if all are product states."""
        if self.dim != 2**self.num_qubits:
            return None
        found = [_marginals_if_product(dagger(block)) for block in states.blocks()]
        return None if any(each is None for each in found) else np.array(found)

    def of_mixtures(self) -> "Space":
        return self

    def of_one_state(self, index: int) -> "Space":
        return self

    def qubit_copies(self) -> QubitCopies | None:
        """What the states are copies of, if that is mixed qubits."""
        return None

    def single_copy(self, states: Factors) -> tuple[Factors, int]:
        """One copy of each of the states, and the number of copies. That number is usually 1."""
        return states, 1

    # Blocks

    def block_groups(self, states: Factors, least_dim: int) -> Array | None:
        """The block of each coordinate; None for one block, or a span below `least_dim`."""
        if min(states.rows.shape) < least_dim:
            return None
        return sparsity.column_groups(states.rows != 0)

    def blocks(self, states: Factors, groups: Array | None) -> Blocks:
        """The states, split by `groups` from `block_groups`, or else whole."""
        return Blocks.of(states, groups)

    # Storage

    def stored(self, states: Factors) -> Stored:
        """What `stored_spaces.restored` needs to make this space and those `states` again."""
        return Stored(self._header(), stored_states(states))

    def _header(self) -> dict[str, Any]:
        dims = [int(size) for size in self.dims]
        return {"dims": dims, "overlaps_only": not self.has_amplitudes, "copies": None}

    def defining(self, states: Factors) -> Factors:
        """The numbers that define `states`, for a hash. For copies, those of a single copy."""
        return states

    def fingerprint(self) -> bytes:
        """What else has to be hashed to identify the states, beside their coordinates."""
        return b""

    def fault(self, states: Factors) -> str | None:
        """Why `states` cannot be in these coordinates, as in a damaged file; None if they can."""
        if min(self.dims) < 1 or states.dim != self.dim:
            return f"the states do not have the subsystems {self.dims}"
        return None


class StandInSpace(Space):
    """The base of the spaces whose coordinates are small stand-ins for the real states."""

    is_dense = False
    has_amplitudes = False

    @property
    def has_qubits(self) -> bool:
        return False

    def require_qubits(self, purpose: str) -> None:
        raise InvalidInputError(
            f"This ensemble is known only by its overlaps, so it has no qubits to {purpose}. "
            "Pass the states themselves."
        )

    def as_mps(self, kets: Array) -> SharedMPS | None:
        return None

    def product_marginals(self, states: Factors) -> Array | None:
        return None


@dataclass(frozen=True, eq=False)
class OverlapSpace(StandInSpace):
    """An arbitrary basis of the span, for states of which only the overlaps are known."""

    #: Tells this basis from others: the `digest` of the states that it was made for.
    origin: str

    def __str__(self) -> str:
        return "in the span of a Gram matrix"

    @property
    def subsystems(self) -> None:
        return None

    def has_basis_of(self, other: Space) -> bool:
        return isinstance(other, OverlapSpace) and other.origin == self.origin


@dataclass(frozen=True, eq=False)
class MPSSpace(Space):
    """The last bond of a left-canonical MPS that all states share."""

    mps: MPS
    is_dense = False

    def __str__(self) -> str:
        return f"on {len(self.dims)} qubits"

    def described(self) -> str:
        # The same qubits get the same words, whether they are kept as an MPS or as amplitudes.
        return Space(self.dims).described()

    @property
    def size(self) -> int:
        return int(self.mps[-1].shape[2])

    def amplitudes(self, kets: Array) -> Array:
        # The last contractions are the largest, and their bond is that of the first qubits.
        bond = mps_states.max_bond(self.mps[:8])
        require_memory(
            (3 + bond) * COMPLEX_BYTES * len(kets) * self.dim,
            f"The amplitudes of {len(kets)} states {self}",
            "povm.probabilities(state), confusion_matrix and result.to_circuit() need none.",
        )
        return mps_states.amplitudes(self.mps, kets)

    def as_mps(self, kets: Array) -> SharedMPS:
        return SharedMPS(self.mps, kets)

    def product_marginals(self, states: Factors) -> Array | None:
        return (
            marginals_if_pure(SharedMPS(self.mps, states.rows.conj())) if states.is_pure else None
        )

    def stored(self, states: Factors) -> Stored:
        return Stored(self._header(), stored_states(states) | stored_mps(self.mps), version=2)

    def fingerprint(self) -> bytes:
        return stored_mps(self.mps)["chain_entries"].astype(complex).tobytes()

    def fault(self, states: Factors) -> str | None:
        if self.dims != (2,) * len(self.mps) or states.dim != self.size:
            return "the states do not fit their tensors"
        return None


def digest(rows: Array) -> str:
    return hashlib.sha256((rows.astype(complex) + 0).tobytes()).hexdigest()[:16]


def _marginals_if_product(columns: Array) -> Array | None:
    """Each qubit's density matrix in the state `columns` `columns`†; None if it is no product."""
    marginals = []
    image = columns
    for qubit in range(qubits_for(len(columns))):
        halves = columns.reshape(-1, 2, 2**qubit * columns.shape[1]).swapaxes(0, 1).reshape(2, -1)
        marginals.append(halves @ dagger(halves))
        image = simulation.applied(marginals[-1], [qubit], image)
    distance = np.abs(image - columns @ (dagger(columns) @ columns)).max()
    return np.array(marginals) if distance <= tolerances.NORMALISED else None


def marginals_if_pure(shared: SharedMPS) -> Array | None:
    """`Space.product_marginals` for pure states in an MPS."""
    marginals = mps_states.marginals(*shared)
    return marginals if np.linalg.eigvalsh(marginals)[..., 0].max() <= tolerances.ROUNDING else None


def stored_states(states: Factors) -> dict[str, Array]:
    return {"state_rows": states.rows, "state_ranks": states.ranks}


def stored_mps(mps: MPS, prefix: str = "") -> dict[str, Array]:
    return {
        f"{prefix}chain_entries": np.concatenate([tensor.ravel() for tensor in mps]),
        f"{prefix}chain_bonds": np.array([tensor.shape[2] for tensor in mps]),
    }


def restored_mps(arrays: dict[str, Array], prefix: str = "") -> MPS:
    """The MPS whose `stored_mps` entries are among `arrays`."""
    bonds = [1, *arrays[f"{prefix}chain_bonds"].tolist()]
    shapes = [(left, 2, right) for left, right in pairwise(bonds)]
    ends = np.cumsum(np.prod(shapes, axis=1))
    parts = np.split(arrays[f"{prefix}chain_entries"], ends[:-1])
    mps = [part.reshape(shape) for part, shape in zip(parts, shapes)]
    if not all(is_isometry(tensor.reshape(-1, tensor.shape[2])) for tensor in mps):
        raise ValueError("a tensor of the chain is no isometry")
    return mps
