"""Operators that are built from smaller ones, and written out as one matrix only on demand."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import scipy

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array


class _Composite(Factors):
    """Operators whose ranks are known at once, but whose rows are computed on first use."""

    parts: tuple[Factors, ...]

    def __init__(self, parts: Sequence[Factors], ranks: Array) -> None:
        object.__setattr__(self, "parts", tuple(parts))
        object.__setattr__(self, "ranks", ranks)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self.parts)} parts>"

    def __getstate__(self) -> dict[str, object]:
        return {"parts": self.parts, "ranks": self.ranks}

    @cached_property
    def rows(self) -> Array:
        require_memory(
            2 * COMPLEX_BYTES * int(self.ranks.sum()) * self.dim,
            f"One matrix for these {len(self)} operators in dimension {self.dim:,}",
            "The probabilities, the certificate and the gate-free circuit need none.",
        )
        return self._written_out()

    @cached_property
    def is_pure(self) -> bool:
        return bool((self.ranks == 1).all())

    def fault(self) -> str | None:
        return next(filter(None, (part.fault() for part in self.parts)), None)

    def _written_out(self) -> Array:
        raise NotImplementedError


class DirectSum(_Composite):
    """Operator i is the direct sum of operator i in each of the `parts`."""

    def __init__(self, parts: Sequence[Factors]) -> None:
        super().__init__(parts, np.sum([part.ranks for part in parts], axis=0))

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    def traces(self) -> Array:
        traces: Array = np.sum([part.traces() for part in self.parts], axis=0)
        return traces

    def _written_out(self) -> Array:
        owners = np.concatenate([part.owners for part in self.parts])
        rows: Array = scipy.linalg.block_diag(*(part.rows for part in self.parts))
        return rows[np.argsort(owners, kind="stable")]


class TensorPower(_Composite):
    """Operator i is the tensor product of `count` copies of operator i in `single`."""

    def __init__(self, single: Factors, count: int) -> None:
        super().__init__([single] * count, single.ranks**count)

    @property
    def dim(self) -> int:
        return int(self.parts[0].dim ** len(self.parts))

    def traces(self) -> Array:
        return self.parts[0].traces() ** len(self.parts)

    def _written_out(self) -> Array:
        count = len(self.parts)
        return np.concatenate([reduce(np.kron, [each] * count) for each in self.parts[0].blocks()])
