"""What the coordinates of an ensemble's states stand for.

Solvers see only coordinates. A space knows the rest: how coordinates embed in real qubits, how
other states get coordinates, and what a saved result must hold to restore that. Copies have
their spaces in `copies`.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qiskit_optdetect.core import simulation, sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, qubits_for
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.spins import QubitCopies
from qiskit_optdetect.mps import states as mps_states
from qiskit_optdetect.mps.states import MPS, SharedMPS

Dims = tuple[int, ...]
"""The sizes of subsystems, in Qiskit's order."""

_MAX_HIDDEN_BOND = 32  # Of an MPS that is looked for in amplitudes.


class Stored(NamedTuple):
    """What a saved result holds of a space. See docs/reference/formats.md."""

    header: dict[str, Any]
    arrays: dict[str, Array]
    #: The first version of the format that can hold it.
    version: int = 1


@dataclass(frozen=True, eq=False)
class Space:
    """Amplitudes in the computational basis of real subsystems. The base of all other spaces."""

    dims: Dims
    #: Whether the coordinates are the amplitudes themselves.
    is_dense: ClassVar[bool] = True
    #: Whether `amplitudes` are those of the real qubits, and not of stand-ins.
    has_amplitudes: ClassVar[bool] = True
    #: Whether the states belong to real subsystems, on which a circuit can run.
    has_qubits: ClassVar[bool] = True

    @property
    def dim(self) -> int:
        """The dimension of the states."""
        return math.prod(self.dims)

    @property
    def num_qubits(self) -> int:
        """How many qubits a circuit has for the states."""
        return qubits_for(self.dim)

    def __str__(self) -> str:
        return f"in dimension {self.dim}"

    # Refusals

    def require_qubits(self, purpose: str) -> None:
        """Refuse a `purpose` that needs real subsystems, if there are none."""

    def require_amplitudes(self, purpose: str) -> None:
        """Refuse a `purpose` that needs every amplitude, if there are only stand-ins."""
        self.require_qubits(purpose)

    def require_same_basis(self, other: "Space", name: str) -> None:
        """Refuse something in an `other` space that has this dimension only by accident."""

    # Embedding

    def amplitudes(self, kets: Array) -> Array:
        """The amplitudes of the rows `kets`."""
        return kets

    def coordinates(self, amplitudes: Array) -> Array:
        """The coordinates of rows of `amplitudes`. What lies outside this space is dropped."""
        return amplitudes

    def as_mps(self, kets: Array) -> SharedMPS | None:
        """The rows `kets` in one MPS, if they have little entanglement."""
        are_qubits = self.dim == 2**self.num_qubits > 2
        if not are_qubits or len(kets) > mps_states.MAX_SHARED_BOND:
            return None
        return mps_states.from_amplitudes(kets, _MAX_HIDDEN_BOND)

    def product_marginals(self, states: Factors) -> Array | None:
        """Each qubit's density matrix, as states by qubits by 2 by 2, if all are product states."""
        if self.dim != 2**self.num_qubits:
            return None
        found = [_marginals_if_product(dagger(block)) for block in states.blocks()]
        return None if any(each is None for each in found) else np.array(found)

    def coordinates_of_mps(self, mps: MPS) -> Array | None:
        """One state as a column of coordinates. None if it has to be written out instead."""
        return None

    def columns_from(self, other: "Space", columns: Array | None) -> Array | None:
        """`columns` of the coordinates of `other`, in these. None stands for the identity."""
        if not isinstance(other, MPSSpace):
            return columns
        return other.amplitudes(other.or_identity(columns).T).T

    def of_mixtures(self) -> "Space":
        """The space for mixtures of the states: these coordinates, without their structure."""
        return self

    def qubit_copies(self) -> QubitCopies | None:
        """What the states are copies of, if that is mixed qubits."""
        return None

    def single_copy(self, states: Factors) -> tuple[Factors, int]:
        """What the states are known to be copies of, and how many. Mostly they are one copy."""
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
        """What `copies.restored` needs to make this space and those `states` again."""
        return Stored(self._header(), stored_states(states))

    def _header(self) -> dict[str, Any]:
        dims = [int(size) for size in self.dims]
        return {"dims": dims, "overlaps_only": not self.has_amplitudes, "copies": None}

    def defining(self, states: Factors) -> Factors:
        """What is hashed for `states`: they themselves, or what they follow from."""
        return states

    def fingerprint(self) -> bytes:
        """What identifies the states, beside their coordinates."""
        return b""

    def fault(self, states: Factors) -> str | None:
        """Why `states` cannot be in these coordinates, as in a damaged file; None if they can."""
        if min(self.dims) < 1 or states.dim != self.dim:
            return f"the states do not have the subsystems {self.dims}"
        return None


class OverlapSpace(Space):
    """An arbitrary basis of the span, for states of which only the overlaps are known."""

    is_dense = False
    has_amplitudes = False
    has_qubits = False

    def require_qubits(self, purpose: str) -> None:
        raise InvalidInputError(
            f"This ensemble is known only by its overlaps, so it has no qubits to {purpose}. "
            "Pass the states themselves."
        )

    def require_same_basis(self, other: Space, name: str) -> None:
        if other.has_amplitudes:
            warn(
                f"{name} meets the stand-ins in ensemble.states, whose basis is arbitrary: these "
                "states are known only by their overlaps."
            )

    def as_mps(self, kets: Array) -> SharedMPS | None:
        return None

    def product_marginals(self, states: Factors) -> Array | None:
        return None


@dataclass(frozen=True, eq=False)
class MPSSpace(Space):
    """The last bond of a left-canonical MPS that all states share."""

    mps: MPS
    is_dense = False

    def __str__(self) -> str:
        return f"on {len(self.dims)} qubits"

    @property
    def last_bond(self) -> int:
        """The number of coordinates."""
        return int(self.mps[-1].shape[2])

    def or_identity(self, columns: Array | None) -> Array:
        """`columns`, or else all coordinates."""
        return np.eye(self.last_bond) if columns is None else columns

    def amplitudes(self, kets: Array) -> Array:
        # The last contractions are the largest, and their bond is that of the first qubits.
        bond = mps_states.max_bond(self.mps[:8])
        require_memory(
            (3 + bond) * COMPLEX_BYTES * len(kets) * self.dim,
            f"The amplitudes of {len(kets)} states {self}",
            "povm.probabilities(state), confusion_matrix and result.to_circuit() need none.",
        )
        return mps_states.amplitudes(self.mps, kets)

    def coordinates(self, amplitudes: Array) -> Array:
        inside: Array = amplitudes @ dagger(self.amplitudes(np.eye(self.last_bond)))
        return inside

    def as_mps(self, kets: Array) -> SharedMPS:
        return SharedMPS(self.mps, kets)

    def product_marginals(self, states: Factors) -> Array | None:
        return (
            marginals_if_pure(SharedMPS(self.mps, states.rows.conj())) if states.is_pure else None
        )

    def coordinates_of_mps(self, mps: MPS) -> Array:
        return mps_states.overlaps(self.mps, mps)

    def columns_from(self, other: Space, columns: Array | None) -> Array:
        if isinstance(other, MPSSpace):
            overlaps: Array = mps_states.overlaps(self.mps, other.mps) @ other.or_identity(columns)
            return overlaps
        bras = self.amplitudes(np.eye(self.last_bond)).conj()
        return bras if columns is None else bras @ columns

    def stored(self, states: Factors) -> Stored:
        return Stored(self._header(), stored_states(states) | stored_mps(self.mps), version=2)

    def fingerprint(self) -> bytes:
        return stored_mps(self.mps)["chain_entries"].astype(complex).tobytes()

    def fault(self, states: Factors) -> str | None:
        if self.dims != (2,) * len(self.mps) or states.dim != self.last_bond:
            return "the states do not fit their tensors"
        return None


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
    """The entries of some states in a saved result."""
    return {"state_rows": states.rows, "state_ranks": states.ranks}


def stored_mps(mps: MPS) -> dict[str, Array]:
    """The entries of an MPS in a saved result."""
    return {
        "chain_entries": np.concatenate([tensor.ravel() for tensor in mps]),
        "chain_bonds": np.array([tensor.shape[2] for tensor in mps]),
    }


def restored_mps(arrays: dict[str, Array]) -> MPS:
    """The MPS whose `stored_mps` entries are among `arrays`."""
    bonds = [1, *arrays["chain_bonds"].tolist()]
    shapes = [(left, 2, right) for left, right in pairwise(bonds)]
    ends = np.cumsum(np.prod(shapes, axis=1))
    parts = np.split(arrays["chain_entries"], ends[:-1])
    mps = [part.reshape(shape) for part, shape in zip(parts, shapes)]
    if not all(is_isometry(tensor.reshape(-1, tensor.shape[2])) for tensor in mps):
        raise ValueError("a tensor of the chain is no isometry")
    return mps
