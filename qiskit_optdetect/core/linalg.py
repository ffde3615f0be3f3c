"""Small matrix helpers. Most of them also work on a stack of matrices."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from qiskit_optdetect.core import tolerances

Array: TypeAlias = NDArray[Any]
LinearSolver: TypeAlias = Callable[[Array], Array]
#: X, Y and Z.
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Up to this size we call LAPACK through SciPy, which has less overhead. For larger matrices SciPy's
# BLAS would start threads that compete with NumPy's.
_SMALL = 24


def dagger(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def hermitian_part(matrix: Array) -> Array:
    """(A + A†) / 2."""
    part: Array = (matrix + dagger(matrix)) / 2
    return part


def eigh(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` for one matrix, without the overhead that dominates for small ones."""
    if len(matrix) > _SMALL:
        with suppress(np.linalg.LinAlgError):  # Its divide and conquer fails on rare matrices.
            return np.linalg.eigh(matrix)
    routine = scipy.linalg.lapack.zheev if matrix.dtype.kind == "c" else scipy.linalg.lapack.dsyev
    values, vectors, failed = routine(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("eigenvalues did not converge")
    return values, vectors


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of one complex matrix, without the overhead that dominates for small ones."""
    if max(matrix.shape) > _SMALL:
        with suppress(np.linalg.LinAlgError):  # Its divide and conquer fails on rare matrices.
            return np.linalg.svd(matrix, full_matrices=False)
    left, values, right, failed = scipy.linalg.lapack.zgesvd(matrix, full_matrices=False)
    if failed:
        raise np.linalg.LinAlgError("singular values did not converge")
    return left, values, right


def qr(matrix: Array) -> tuple[Array, Array]:
    """An isometry Q and a factor R with QR = `matrix`, for one complex matrix. Quick if small."""
    if max(matrix.shape) > _SMALL:
        return np.linalg.qr(matrix)
    reflectors, scales, _, _ = scipy.linalg.lapack.zgeqrf(matrix)
    isometry = scipy.linalg.lapack.zungqr(reflectors[:, : len(scales)], scales)[0]
    return isometry, isometry.conj().T @ matrix


def disentangling_turn(halves: Array) -> tuple[Array, float]:
    """The one-qubit gate that best turns a qubit to 0, and the norm that it leaves in 1.

    Row b of `halves` holds the amplitudes in which the qubit has the value b.
    """
    left, values, _ = np.linalg.svd(halves, full_matrices=halves.shape[1] < 2)
    largest = left[np.abs(left[:, 0]).argmax(), 0]
    return dagger(left) * (largest / abs(largest)), float(values[1:].sum())


def lu_solver(matrix: Array) -> LinearSolver:
    """Factorise a real symmetric system, in a way that survives slight indefiniteness."""
    factor, pivots, is_singular = scipy.linalg.lapack.dgetrf(matrix.T)
    if is_singular:
        raise np.linalg.LinAlgError("singular system")
    return lambda right_side: scipy.linalg.lapack.dgetrs(factor, pivots, right_side)[0]


def polar(matrix: Array) -> Array:
    """The isometry nearest to `matrix`."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    isometry: Array = left @ right
    return isometry


def positive_part(matrix: Array) -> Array:
    """A Hermitian matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    part: Array = (vectors * np.maximum(values, 0)[..., None, :]) @ dagger(vectors)
    return part


def root_rows(matrix: Array, cutoff: float = 0.0) -> Array:
    """Orthogonal rows F with F†F = `matrix`, leaving out eigenvalues up to `cutoff`."""
    values, vectors = np.linalg.eigh(matrix)
    keep = values > cutoff
    return dagger(vectors[:, keep] * np.sqrt(values[keep]))


def thin_rows(rows: Array, cutoff: float) -> Array:
    """Orthogonal rows with the same F†F as `rows`, leaving out singular values up to `cutoff`."""
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    thin: Array = (values[:, None] * right)[values > cutoff]
    return thin


def kernel_rows(rows: Array, cutoff: float) -> Array:
    """Orthonormal rows that are orthogonal to `rows`, but for singular values up to `cutoff`."""
    _, values, right = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    return right[(values > cutoff).sum() :]


def row_weights(rows: Array) -> Array:
    """The squared length of each row."""
    weights: Array = np.vecdot(rows, rows).real
    return weights


def unit_rows(rows: Array) -> Array:
    return rows / np.sqrt(row_weights(rows))[:, None]


def outer_products(rows: Array) -> Array:
    """For each row v, a column with the d² real coordinates of the Hermitian matrix v†v."""
    products = rows.conj()[:, :, None] * rows[:, None, :]
    columns: Array = (products.real + products.imag).reshape(len(rows), -1).T
    return columns


def completed(columns: Array, count: int) -> Array:
    """Orthonormal `columns` followed by further orthonormal ones, `count` in all."""
    height, given = columns.shape
    if given == count:
        return columns
    # Householder QR gives orthonormal columns even where the padding depends on the rest.
    basis = np.linalg.qr(np.hstack([columns, np.eye(height, count - given)]))[0]
    return np.hstack([columns, basis[:, given:]])


def padded(matrix: Array, height: int) -> Array:
    """`matrix` with zero rows added up to `height`."""
    # This runs in the inner loop of the circuit searches, where `np.pad` is far slower.
    zeros = np.zeros((height - len(matrix), *matrix.shape[1:]), matrix.dtype)
    return np.concatenate([matrix, zeros])


def slices(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of those sizes."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def read_only(array: Array) -> Array:
    """A view through which `array` cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view


def is_isometry(matrix: Array, tolerance: float = tolerances.ROUNDING) -> bool:
    """Whether the columns are orthonormal."""
    return bool(np.abs(dagger(matrix) @ matrix - np.eye(matrix.shape[1])).max() <= tolerance)


def is_non_negative(values: Array, count: int) -> bool:
    """Whether `values` are `count` real numbers, none of them negative or NaN."""
    return values.shape == (count,) and values.dtype.kind in "fi" and bool((values >= 0).all())


def hidden_by_rounding(dim: int, parts: Iterable[Array], scale: float = 1.0) -> float:
    """What rounding can hide in a trace and a least eigenvalue that are computed from `parts`.

    A proof with huge entries can cancel to any bound, so the bound has to pay for them. The result
    is 0 for entries of an ordinary size, and infinite for NaN.
    """
    size = sum(float(np.abs(part).max(initial=0)) for part in parts)
    if size <= tolerances.ORDINARY_ENTRY * scale:
        return 0.0
    return tolerances.TIE * dim**2 * size if size < np.inf else np.inf


def bits_for(size: int) -> int:
    """The fewest bits with `size` values."""
    return (size - 1).bit_length()


def qubits_for(size: int) -> int:
    """The fewest qubits, at least one, with `size` basis states."""
    return max(1, bits_for(size))
