"""Matrix-product states, and one MPS that several states share.

An MPS is a list with a tensor A[left bond, 2, right bond] for each qubit, from qubit 0 on. It is
*left-canonical* if each tensor is an isometry from its right bond into the rest, and
*right-canonical* the other way round.

A single state is kept right-canonical. Several states share one left-canonical MPS whose last
bond is left open. That MPS is an isometry from the last bond into the qubits, so each state is a
short ket in that bond. See "Matrix-product states" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, row_weights

MPS: TypeAlias = Sequence[Array]
#: The largest bond of an MPS that several states share.
MAX_SHARED_BOND = 256


class SharedMPS(NamedTuple):
    """Several states in one left-canonical MPS."""

    mps: MPS
    #: Each state, as a row of coordinates in the last bond.
    kets: Array


def max_bond(mps: MPS) -> int:
    return int(max(tensor.shape[2] for tensor in mps))


def absorbed(matrix: Array, tensor: Array) -> Array:
    """`matrix` times the left bond of `tensor`, as a matrix of (new left bond, 2) by right bond."""
    product: Array = matrix @ tensor.reshape(len(tensor), -1)
    return product.reshape(-1, tensor.shape[2])


def right_canonical(mps: MPS, ket: Array | None = None) -> list[Array]:
    """One normalised state: `ket` in the last bond, which may be left out if that has size 1."""
    if ket is None and max_bond(mps) == 1:
        return [tensor / np.linalg.norm(tensor) for tensor in mps]

    isometries = []
    carried = np.ones((1, 1))
    for tensor in mps:
        isometry, carried = np.linalg.qr(absorbed(carried, tensor))
        isometries.append(isometry.reshape(-1, 2, len(carried)))
    if ket is not None:
        carried = carried @ ket[:, None]

    # On the way back the singular values are the state's Schmidt values.
    result = []
    for tensor in reversed(isometries):
        matrix = (tensor @ carried).reshape(len(tensor), -1)
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        keep = values > tolerances.SPAN * values[0]
        result.append(right[keep].reshape(keep.sum(), 2, -1))
        carried = left[:, keep] * (values[keep] / np.linalg.norm(values))
    result[-1] = result[-1] * carried[0, 0]
    return result[::-1]


def mirrored(mps: MPS) -> list[Array]:
    return [tensor.transpose(2, 1, 0) for tensor in reversed(mps)]


def shared(states: Sequence[MPS]) -> tuple[SharedMPS, Array] | None:
    """One MPS for right-canonical `states`, in which what they have in common is counted once.

    Returns:
        That MPS, and the norm of what each state lost to rounding. None if a bond would exceed
        `MAX_SHARED_BOND`.
    """
    mps = []
    lost_weights = np.zeros(len(states))
    # For each state, the matrix from the shared bond to its own.
    carried = [np.ones((1, 1))] * len(states)
    for tensors in zip(*states):
        parts = [absorbed(matrix, tensor) for matrix, tensor in zip(carried, tensors)]
        starts = np.cumsum([0, *(part.shape[1] for part in parts[:-1])])
        left, values, right = np.linalg.svd(np.hstack(parts), full_matrices=False)
        bond = int((values > tolerances.BOND).sum())
        if bond > MAX_SHARED_BOND:
            return None
        weighted = values[:, None] * right
        lost_weights += np.add.reduceat(row_weights(weighted[bond:].T), starts)
        mps.append(left[:, :bond].reshape(-1, 2, bond))
        carried = np.hsplit(weighted[:bond], starts[1:])
    return SharedMPS(mps, np.hstack(carried).T), np.sqrt(lost_weights)


def from_amplitudes(kets: Array, bond_limit: int) -> SharedMPS | None:
    """One MPS for the rows `kets`; None if a bond would exceed `bond_limit`."""
    mps = []
    rest = kets.T[:, None, :]  # Remaining qubits by bond by state.
    while len(rest) > 1:
        bond = rest.shape[1]
        matrix = rest.reshape(-1, 2, bond, len(kets)).transpose(2, 1, 0, 3).reshape(2 * bond, -1)
        # The matrix is very wide, and its triangular factor has the same left singular vectors.
        triangle = np.asarray(np.linalg.qr(matrix.T, mode="r")).T
        left, values, _ = np.linalg.svd(triangle, full_matrices=False)
        left = left[:, values > tolerances.BOND]
        if left.shape[1] > bond_limit:
            return None
        mps.append(left.reshape(bond, 2, -1))
        rest = (dagger(left) @ matrix).reshape(left.shape[1], -1, len(kets)).swapaxes(0, 1)
    return SharedMPS(mps, rest[0].T)


def aligned(shared: SharedMPS, kets: Array) -> tuple[list[Array], Array]:
    """Match two descriptions of the same states: in an MPS, and as the rows `kets`.

    Returns:
        An MPS whose last bond is that basis, and the basis as columns in the terms of `kets`.
    """
    mps, in_bond = shared
    # An SVD of the product of both sides would square the small singular values and lose them. So
    # each side is decomposed by itself.
    mixtures, _, directions = np.linalg.svd(kets, full_matrices=False)
    size = min(in_bond.shape[1], len(directions))
    isometry, triangle = np.linalg.qr(in_bond.T @ mixtures[:, :size].conj())
    diagonal = triangle.diagonal()
    signs = np.sign(np.where(diagonal == 0, 1, diagonal))
    return [*mps[:-1], mps[-1] @ (isometry * signs)], directions[:size].T


def amplitudes(mps: MPS, kets: Array) -> Array:
    """The states that the rows `kets` in the last bond stand for, as rows of 2ⁿ amplitudes."""
    rest = kets[:, :, None]  # State by bond by later qubits.
    for tensor in reversed(mps):
        product = np.einsum("apb,sbx->saxp", tensor, rest, optimize=True)
        rest = product.reshape(len(kets), len(tensor), -1)
    return rest[:, 0]


def overlaps(bra: MPS, ket: MPS) -> Array:
    """The matrix of overlaps, as the last bond of `bra` by the last bond of `ket`."""
    overlap = np.ones((1, 1))
    for ours, theirs in zip(bra, ket):
        overlap = dagger(ours.reshape(-1, ours.shape[2])) @ absorbed(overlap, theirs)
    return overlap


def marginals(mps: MPS, kets: Array) -> Array:
    """The density matrix of each qubit in a left-canonical MPS, as ket by qubit by 2 by 2."""
    found = []
    in_bond = kets[:, :, None] * kets.conj()[:, None, :]
    for tensor in reversed(mps):
        isometry = tensor.reshape(-1, tensor.shape[2])
        joint = isometry @ in_bond @ dagger(isometry)
        joint = joint.reshape(len(kets), len(tensor), 2, len(tensor), 2)
        found.append(joint.trace(axis1=1, axis2=3))
        in_bond = joint.trace(axis1=2, axis2=4)
    return np.array(found[::-1]).swapaxes(0, 1)
