"""The gains G[i, j]: what the answer j is worth when the state i was sent.

With the confusion matrix P, state i earns Σ_j G[i, j] P[i, j]. Usually the objective is the sum of
those earnings. In a *worst case*, each state that can earn anything is an objective of its own, and
the least of them counts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_optdetect.core.limits import require_memory
from qiskit_optdetect.core.linalg import Array


@dataclass(frozen=True, eq=False)
class Gains:
    """G, and how the states' earnings make up the objectives."""

    #: G, as states by outcomes. Minimum error gives only the diagonal, and its table is made when
    #: it is first needed, which keeps 100,000 states cheap.
    _entries: Array
    is_worst_case: bool = False

    @property
    def diagonal(self) -> Array | None:
        """The weights p_i if the objective is that of minimum error, Σ p_i P(i|i); else None."""
        return self._entries if self._entries.ndim == 1 else None

    @cached_property
    def table(self) -> Array:
        """G, as states by outcomes."""
        if self.diagonal is None:
            return self._entries
        count = len(self.diagonal)
        require_memory(32 * count**2, f"A table for {count} states", "Use fewer states.")
        return np.diag(self.diagonal)

    @property
    def num_outcomes(self) -> int:
        return int(self._entries.shape[-1])

    @cached_property
    def earners(self) -> Array:
        """The states that can earn anything. In a worst case, these are the objectives."""
        return np.flatnonzero(self.table.any(axis=1))

    def __len__(self) -> int:
        return len(self.earners) if self.is_worst_case else 1

    @cached_property
    def stack(self) -> Array:
        """The weights on P of each objective, as objectives by states by outcomes."""
        if not self.is_worst_case:
            return self.table[None]
        size = 32 * len(self) * self.table.size
        require_memory(size, f"The weights of {len(self)} objectives", "Use fewer states.")
        stack = np.zeros((len(self), *self.table.shape))
        stack[np.arange(len(self)), self.earners] = self.table[self.earners]
        return stack

    def values(self, confusion: Array) -> Array:
        return self._by_objective(np.vecdot(self.table, confusion))

    def mixed(self, mixture: Array) -> Array:
        """The table of the one objective that gives each of these its weight in `mixture`."""
        if not self.is_worst_case:
            return self.table
        weights = np.bincount(self.earners, mixture, len(self.table))
        return weights[:, None] * self.table

    @cached_property
    def spread(self) -> float:
        """How far an objective can vary: 1 for a probability."""
        if self.diagonal is not None or self.num_outcomes == 1:
            return 1.0
        return float(self._by_objective(np.ptp(self.table, axis=1)).max())

    @cached_property
    def least_value(self) -> float:
        """No POVM has a lower value, so a bound below this proves that none is feasible."""
        if self.diagonal is not None:
            return 0.0
        return float(self._by_objective(self.table.min(axis=1)).min())

    @property
    def largest(self) -> float:
        """The size of the largest entry."""
        return float(np.abs(self._entries).max())

    def weighted(self, weights: Array) -> "Gains":
        """These gains with those of each state times its entry in `weights`."""
        return Gains((self._entries.T * weights).T, self.is_worst_case)

    def _by_objective(self, earnings: Array) -> Array:
        return earnings[self.earners] if self.is_worst_case else earnings.sum(keepdims=True)
