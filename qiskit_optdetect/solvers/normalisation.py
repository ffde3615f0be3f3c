"""What the operators of a measurement must sum to.

For states that sum W is the identity. For a box that is used k times in turn, it is a *comb* on the
systems in, out, …, in, out. Let R_s replace the last s of them by the normalised identity. Then

    F = R_1 − R_2 + … − R_2k

is an orthogonal projection, and the combs are the positive W = 1/d_in + F(W), where d_in is the
dimension of all inputs. For one use they are σ ⊗ 1. See "Channels" in
docs/explanation/mathematics.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from qiskit_optdetect.core.linalg import Array


@dataclass(frozen=True)
class Normalisation:
    """The set of operators W that a measurement's operators may sum to."""

    #: The dimensions in, out, …, in, out. Empty for states.
    systems: tuple[int, ...] = ()

    @property
    def centre(self) -> float:
        """The multiple of the identity that is allowed."""
        return 1 / math.prod(self.systems[::2])

    def free_part(self, matrices: Array) -> Array:
        """F, on the last two axes. It is a real map, so it also acts on packed matrices."""
        if not self.systems:
            return np.zeros_like(matrices)
        columns = matrices.reshape(-1, matrices.shape[-1] ** 2).T
        free: Array = (self.projection @ columns).T.reshape(matrices.shape)
        return free

    @cached_property
    def projection(self) -> scipy.sparse.csr_array:
        """F as a sparse matrix, on flattened matrices."""
        dim = math.prod(self.systems)
        total = scipy.sparse.csr_array((dim**2, dim**2))
        for count in range(1, len(self.systems) + 1):
            size = math.prod(self.systems[-count:])
            trace = _partial_trace(dim // size, size)
            total += (-1) ** (count + 1) * (trace.T @ trace) / size
        return total

    def bound(self, operator: Array) -> float:
        """No allowed W has a larger Tr(W X), for X = `operator`."""
        fixed = self.centre * float(operator.trace().real)
        if not self.systems:
            return fixed
        highest = float(np.linalg.eigvalsh(self.free_part(operator))[-1])
        return fixed + highest * self.centre * len(operator)


def _partial_trace(kept: int, traced: int) -> scipy.sparse.csr_array:
    """The trace over the second of two systems with those dimensions, on flattened matrices."""
    entries = np.arange((kept * traced) ** 2).reshape(kept, traced, kept, traced)
    columns = entries.diagonal(axis1=1, axis2=3).ravel()
    rows = np.arange(kept**2).repeat(traced)
    return scipy.sparse.csr_array(
        (np.ones(len(rows)), (rows, columns)), shape=(kept**2, entries.size)
    )
