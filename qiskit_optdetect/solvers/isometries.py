"""Maximise a smooth function of some isometries, by L-BFGS.

The unknowns are unconstrained matrices Z, each of which stands for the isometry Z(Z†Z)^(−1/2).
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, polar, slices


def local_maximum(
    value_and_gradients: Callable[..., tuple[float, Sequence[Array]]],
    starts: Sequence[Array],
    **options: float,
) -> tuple[float, list[Array]]:
    """The maximum near the `starts`, and its isometries. The `options` are SciPy's."""
    parts = slices(start.size for start in starts)

    def matrices(reals: Array) -> list[Array]:
        return [
            reals.view(complex)[part].reshape(start.shape) for part, start in zip(parts, starts)
        ]

    def loss(reals: Array) -> tuple[float, Array]:
        factors = [_PolarFactor(each) for each in matrices(reals)]
        value, gradients = value_and_gradients(*(each.isometry for each in factors))
        return -value, -_reals([*map(_PolarFactor.pulled_back, factors, gradients)])

    found = scipy.optimize.minimize(
        loss, _reals(starts), jac=True, method="L-BFGS-B", options=options
    )
    return -float(found.fun), [*map(polar, matrices(found.x))]


def _reals(matrices: Sequence[Array]) -> Array:
    return np.concatenate([each.ravel() for each in matrices], dtype=complex).view(float)


class _PolarFactor:
    """The isometry nearest to each matrix Z in a stack, and its derivative."""

    def __init__(self, matrix: Array) -> None:
        squares, self._vectors = np.linalg.eigh(dagger(matrix) @ matrix)
        self._matrix, self._lengths = matrix, np.sqrt(squares.clip(tolerances.NEVER))[..., None, :]
        self._inverse_root = (self._vectors / self._lengths) @ dagger(self._vectors)
        self.isometry = matrix @ self._inverse_root

    def pulled_back(self, gradient: Array) -> Array:
        """The gradient by Z, from that by the isometry."""
        vectors, across = self._vectors, self._lengths
        down = across.swapaxes(-1, -2)
        inner = dagger(vectors) @ dagger(self._matrix) @ gradient @ vectors
        change = vectors @ (inner / (down * across * (down + across))) @ dagger(vectors)
        by_matrix: Array = gradient @ self._inverse_root - self._matrix @ (change + dagger(change))
        return by_matrix
