"""From the coordinates of one space to those of another space of the same system.

Each space has orthonormal basis vectors in the real system. A ket is moved by taking its overlaps
with the new basis, so the part that lies outside the new space is lost.

The basis for pure copies is known only through the copied states Ψ_i = ψ_i ⊗ … ⊗ ψ_i, whose
coordinates are the rows of the stand-ins S. So a ket with the coordinates x is Σ_i (x S⁺)_i Ψ_i,
where S⁺ is the pseudo-inverse. Overlaps of such states are powers of the overlaps of single copies.
"""

import math
from functools import reduce

import numpy as np

from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.model import spins
from qiskit_optdetect.model.copies import CopiesSpace, PowerSpace, ProductSpace, SpinSpace
from qiskit_optdetect.model.spaces import MPSSpace, OverlapSpace, Space, digest
from qiskit_optdetect.model.subsystems import require_same_subsystems
from qiskit_optdetect.mps import states as mps_states

_MAX_COUNTED_QUBITS = 100_000  # Larger systems are compared by their subsystems alone.


def share_coordinates(povm: Space, states: Space) -> bool:
    """Whether coordinates mean the same in the space of a POVM and in that of some states.

    If they do not, `moved` can translate them.
    """
    if _are_one_system(povm, states):
        return povm.has_basis_of(states)
    for first, second in ((povm, states), (states, povm)):
        # Files from older releases kept copies of qudits by their overlaps alone.
        is_bare = type(first) is OverlapSpace and isinstance(second, CopiesSpace)
        if is_bare and first.origin == digest(second.stand_ins.conj()):  # type: ignore[attr-defined]
            return True
    if povm.dim == states.dim and (
        _may_be_stand_ins(povm, states) or _may_be_stand_ins(states, povm)
    ):
        warn(
            f"The POVM is {povm.described()}, and the states are {states.described()}. They have "
            "no common basis, so the result holds only if both use the same stand-ins. Pass the "
            "real states for both."
        )
        return True
    remedy = "Pass a POVM and states of one system."
    if povm.subsystems is None or states.subsystems is None:
        remedy = "Overlaps alone give no common basis. Pass the real states for both."
    elif povm.num_modes != states.num_modes and 0 in (povm.num_modes, states.num_modes):
        remedy = (
            "Use library.coherent for both, or give it your own number of Fock levels as cutoff=."
        )
    raise InvalidInputError(
        f"The POVM is {povm.described()}, but the states are {states.described()}. {remedy}"
    )


def _may_be_stand_ins(space: Space, other: Space) -> bool:
    """Whether `space` might hold the stand-ins of `other`. A bare array does not say."""
    return type(space) is OverlapSpace or (space.is_dense and not other.has_qubits)


def _are_one_system(first: Space, second: Space) -> bool:
    if first.subsystems is None or second.subsystems is None:
        if isinstance(first, PowerSpace) and isinstance(second, PowerSpace):
            return first.count == second.count and _are_one_system(first.single, second.single)
        return first.has_basis_of(second)
    if first.num_modes and second.num_modes:
        return first.num_modes == second.num_modes
    (first_dims, first_count), (second_dims, second_count) = first.subsystems, second.subsystems
    shared = math.gcd(first_count, second_count)
    first_count, second_count = first_count // shared, second_count // shared
    if max(first_count, second_count) > _MAX_COUNTED_QUBITS:
        return False
    if math.prod(first_dims) ** first_count != math.prod(second_dims) ** second_count:
        return False
    require_same_subsystems(second_dims * second_count, first_dims * first_count, "The POVM")
    return True


def moved(kets: Array, source: Space, target: Space) -> Array:
    """The rows `kets` of coordinates in `source`, as coordinates in `target`.

    A `SpinSpace` can only be the target, and only for copies of one qubit.
    """
    if source.has_basis_of(target):
        return kets
    if isinstance(source, CopiesSpace):
        return np.asarray(kets @ source.inverse @ _copies_in(target, *source.copied))
    if isinstance(target, CopiesSpace):
        overlaps = kets @ dagger(_copies_in(source, *target.copied))
        return np.asarray(overlaps @ dagger(target.inverse))
    if isinstance(source, ProductSpace):
        is_alike = isinstance(target, ProductSpace) and target.count == source.count
        each = target.single if is_alike else written_out(source.single)  # type: ignore[attr-defined]
        change = moved(np.eye(source.single.size), source.single, each)
        kets = on_each_factor(kets, change, source.count)
        return kets if is_alike else moved(kets, written_out(source), target)
    if isinstance(target, ProductSpace):
        return np.asarray(kets @ dagger(moved(np.eye(target.size), target, source)))
    if isinstance(source, MPSSpace) and isinstance(target, MPSSpace):
        return np.asarray(kets @ mps_states.overlaps(target.mps, source.mps).T)
    if isinstance(source, MPSSpace):
        return source.amplitudes(kets)
    if isinstance(target, MPSSpace):
        return np.asarray(kets @ dagger(target.amplitudes(np.eye(target.size))))
    # Optical modes with other cutoffs: levels are dropped, or empty ones are added.
    levels = kets.reshape(len(kets), *source.cutoffs[::-1])
    levels = levels[:, *(slice(cutoff) for cutoff in target.cutoffs[::-1])]
    missing = np.subtract(target.cutoffs[::-1], levels.shape[1:])
    return np.pad(levels, [(0, 0), *((0, count) for count in missing)]).reshape(len(kets), -1)


def written_out(space: Space, repeats: int = 1) -> Space:
    """The space of all amplitudes of the real system, or of several such systems."""
    if space.is_dense and repeats == 1:
        return Space(space.dims, cutoffs=space.cutoffs)
    assert space.subsystems is not None
    dims, count = space.subsystems
    qubits = min(repeats * count * math.log2(math.prod(dims)), _MAX_COUNTED_QUBITS)
    _require_room(space.size, 2 ** math.ceil(qubits))
    cutoffs = space.single_cutoffs * count * repeats
    return Space(dims * count * repeats, cutoffs=cutoffs)


def on_each_factor(kets: Array, change: Array, count: int) -> Array:
    """The rows `kets` of a product of `count` spaces, times `change` ⊗ … ⊗ `change`."""
    _require_room(len(kets), max(change.shape) ** count)
    for _ in range(count):
        changed = kets.reshape(len(kets), -1, len(change)) @ change
        kets = changed.swapaxes(1, 2).reshape(len(kets), -1)
    return kets


def _copies_in(target: Space, single: Space, kets: Array, count: int) -> Array:
    """The coordinates of `count` copies of each of the rows `kets`, which are in `single`."""
    if count == 1:
        return moved(kets, single, target)
    if isinstance(target, CopiesSpace):
        return np.asarray(_overlaps((single, kets, count), target.copied) @ dagger(target.inverse))
    if isinstance(target, ProductSpace) and count % target.count == 0:
        return _powers(_copies_in(target.single, single, kets, count // target.count), target.count)
    if isinstance(target, SpinSpace):
        return spins.pure_copies(single.amplitudes(kets), count, target.size)
    if isinstance(target, MPSSpace):
        chains = [single.as_one_mps(ket) for ket in kets]
        if all(chains):
            return np.array(
                [mps_states.overlaps(target.mps, each * count)[:, 0] for each in chains]
            )
    whole = written_out(single, count)
    return moved(_powers(moved(kets, single, written_out(single)), count), whole, target)


def _overlaps(first: tuple[Space, Array, int], second: tuple[Space, Array, int]) -> Array:
    """⟨second_j|first_i⟩ for two sets of copies, each given as a space, its kets and a count."""
    shared = math.gcd(first[2], second[2])
    if first[2] == shared and second[2] > shared:
        return dagger(_overlaps(second, first))
    (space, kets, count), (other_space, other_kets, other_count) = first, second
    # Neither space is made of whole copies of the other, so all amplitudes are written out.
    if other_count > shared:
        whole = written_out(other_space, other_count // shared)
        other_space, other_kets = whole, _copies_in(whole, *second[:2], other_count // shared)
    overlaps = _copies_in(other_space, space, kets, count // shared) @ dagger(other_kets)
    powers: Array = (overlaps / np.maximum(1, np.abs(overlaps))) ** float(shared)
    return powers


def _powers(kets: Array, count: int) -> Array:
    _require_room(len(kets), kets.shape[1] ** count)
    return np.array([reduce(np.kron, [ket] * count) for ket in kets])


def _require_room(count: int, dim: int) -> None:
    require_memory(
        3 * COMPLEX_BYTES * count * dim,
        "Writing out these copies",
        "Make the states in the same way as those that the POVM was solved for.",
    )
