"""Stand-ins for k copies of pure states: short vectors whose overlaps are the k-th powers.

For a few states the power is built by repeated squaring. Each tensor product of m rows with m rows
is brought back to m coordinates by a QR decomposition, which keeps small angles accurate. For many
states that costs too much. They are written in the symmetric subspace if that is small enough, and
otherwise the powers of the Gram matrix are factored.
"""

import math
from itertools import combinations

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, row_weights, unit_rows

_EPSILON = float(np.finfo(float).eps)
_MAX_SQUARED = 64  # A product of m states with themselves costs m⁴.


def stand_ins(rows: Array, count: int) -> tuple[Array, float]:
    """Rows for `count` copies of the unit `rows`, and how far rounding may have moved each."""
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    method = _by_squaring
    if len(distinct) > _MAX_SQUARED:
        is_small = count < 4 * len(distinct) and _symmetric_dim(rows, count) <= 4 * len(distinct)
        method = _in_symmetric_subspace if is_small else _through_overlaps
    powers, moved = method(distinct, count)
    if moved <= tolerances.ROUNDING:
        moved = 0.0
    return powers[places.ravel()], moved  # NumPy 2.0.0 gives `places` a second axis.


def _by_squaring(rows: Array, count: int) -> tuple[Array, float]:
    powers = rows
    for binary_digit in bin(count)[3:]:
        powers = _tensor_products(powers, powers)
        if binary_digit == "1":
            powers = _tensor_products(powers, rows)
    # An error in an angle grows with √k, but only while the copies still overlap.
    largest_overlap = np.abs(np.triu(rows @ dagger(rows), 1)).max()
    copies_that_count = min(count, 1 / max(1 - largest_overlap, _EPSILON**2))
    return powers, 4 * _EPSILON * math.sqrt(copies_that_count)


def _tensor_products(first: Array, second: Array) -> Array:
    """Each row of `first` times the same row of `second`, in coordinates on their span."""
    products = (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
    return unit_rows(np.asarray(np.linalg.qr(products.T, mode="r")).T)


def _symmetric_dim(rows: Array, count: int) -> int:
    return math.comb(rows.shape[1] + count - 1, count)


def _in_symmetric_subspace(rows: Array, count: int) -> tuple[Array, float]:
    """The amplitude of the occupation numbers n is √(k! / Π n_a!) Π ψ_a^n_a."""
    dim, size = rows.shape[1], _symmetric_dim(rows, count)
    _require_room(len(rows), size)
    # The numbers are the gaps between dim − 1 bars, which stand among the k copies.
    bars = np.array(
        [(-1, *each, count + dim - 1) for each in combinations(range(count + dim - 1), dim - 1)]
    )
    numbers = np.diff(bars) - 1
    arrangements = scipy.special.gammaln(count + 1) - scipy.special.gammaln(numbers + 1).sum(axis=1)
    logarithms = np.log(np.where(rows, rows, tolerances.NEGLIGIBLE) + 0j)
    powers = np.exp(logarithms @ numbers.T + arrangements / 2)
    powers = unit_rows(powers if np.iscomplexobj(rows) else powers.real)
    if size > len(rows):
        powers = np.asarray(np.linalg.qr(powers.T, mode="r")).T
    return powers, 16 * _EPSILON * count


def _through_overlaps(rows: Array, count: int) -> tuple[Array, float]:
    _require_room(len(rows), len(rows))
    overlaps = np.triu(rows @ dagger(rows), 1)
    overlaps /= np.maximum(1, np.abs(overlaps))
    # The power multiplies the rounding of an overlap by its slope.
    slopes = float(count) * np.minimum(np.abs(overlaps) + _EPSILON, 1) ** float(count - 1)
    return with_overlaps(overlaps ** float(count), slopes)


def with_overlaps(upper: Array, slopes: Array) -> tuple[Array, float]:
    """Unit rows with those overlaps, and how far rounding may have moved each.

    Both arguments are upper triangles. An overlap is off by its slope times the rounding of 1.
    """
    values, vectors = np.linalg.eigh(upper + dagger(upper) + np.eye(len(upper)))
    noise = 4 * _EPSILON * (values[-1] + math.sqrt(row_weights(slopes + slopes.T).max()))
    moved = math.sqrt(noise) if values[0] <= 2 * noise else noise / math.sqrt(values[0])
    keep = values > noise
    keep[-1] = True
    return unit_rows(vectors[:, keep] * np.sqrt(values[keep])), min(moved, 1.0)


def _require_room(count: int, dim: int) -> None:
    require_memory(
        5 * COMPLEX_BYTES * count * dim,
        f"Stand-ins for the copies of {count:,} states",
        "Solve for fewer states. A POVM's probabilities need no stand-ins, and take any number.",
    )
