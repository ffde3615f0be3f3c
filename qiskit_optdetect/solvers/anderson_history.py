"""Anderson's acceleration of a fixed-point iteration z ← z + r(z).

It remembers how the residual r changed over the last few moves. The next move leads to the mixture
of those points whose residual, extrapolated linearly, is least.
"""

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array


class AndersonHistory:
    """The last `memory` moves in a space with `size` real coordinates."""

    def __init__(self, memory: int, size: int) -> None:
        self._residual_changes, self._moves = np.empty((2, memory, size))
        self._gram = np.zeros((memory, memory))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def remember(self, move: Array, residual_change: Array) -> None:
        """Add a move of z, and the change of r that it brought."""
        place = self._count % len(self._gram)
        self._count += 1
        self._residual_changes[place] = residual_change
        np.add(move, residual_change, out=self._moves[place])
        products = self._residual_changes[: self._count].dot(residual_change)
        self._gram[place, : self._count] = self._gram[: self._count, place] = products

    def next_move(self, residual: Array) -> Array:
        """The move to make in place of the plain one, which is `residual` itself."""
        if not self._count:
            return residual
        count = min(self._count, len(self._gram))
        damped = self._gram[:count, :count].copy()
        diagonal = damped.ravel()[:: count + 1]
        # Where the residual hardly changes, as on an infeasible problem, the mix must stay tame.
        damping = tolerances.ANDERSON_DAMPING * (sum(diagonal.tolist()) + residual.dot(residual))
        diagonal += damping + tolerances.ERROR_FLOOR**2
        overlaps = self._residual_changes[:count].dot(residual)
        # On so small a system, NumPy's checks would take longer than LAPACK's work.
        _, _, weights, _ = scipy.linalg.lapack.dgesv(damped, overlaps)
        move: Array = residual - weights.dot(self._moves[:count])
        return move
