"""States as a direct sum of blocks, and the way from the blocks back to the whole space.

A measurement can first find the block, which disturbs nothing, and then act within it. So each
block has a POVM of its own. Most ensembles have only one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core import sparsity
from qiskit_optdetect.core.composite import DirectSum
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array


@dataclass(frozen=True, eq=False)
class Blocks:
    """The states, split into blocks. Each block has some of the coordinates."""

    #: The states in each block. Their traces sum to 1 over the blocks.
    parts: tuple[Factors, ...]
    #: The block of each coordinate, or −1 where no state reaches. None if one block has all.
    groups: Array | None = None
    #: The states that are known to have full rank, even if some eigenvalues are too small to keep.
    has_full_rank: Array | None = None

    @classmethod
    def of(cls, states: Factors, groups: Array | None) -> "Blocks":
        """Split `states` by the block of each coordinate. A row in several is a `ValueError`."""
        if groups is None:
            return cls((states,))
        pattern = states.rows != 0
        homes = groups[pattern.argmax(axis=1)]
        if (pattern & ((groups != homes[:, None]) | (groups < 0))).any():
            raise ValueError("the states do not have these blocks")
        count = groups.max() + 1
        parts = []
        for rows, columns in zip(sparsity.members(homes, count), sparsity.members(groups, count)):
            ranks = np.bincount(states.owners[rows], minlength=len(states))
            parts.append(Factors(states.rows[np.ix_(rows, columns)], ranks))
        return cls(tuple(parts), groups)

    @property
    def dim(self) -> int:
        """The number of coordinates in the whole space."""
        return self.parts[0].dim if self.groups is None else len(self.groups)

    def multiplicity(self, block: int) -> int:
        """How often the given block occurs in the whole space."""
        return 1

    def joined(
        self, bases: Mapping[int, Array | None], povms: list[Factors]
    ) -> tuple[Array | None, Factors]:
        """Join the bases and the POVMs of some blocks into one basis with one POVM on it.

        A basis of None stands for all coordinates.

        Args:
            bases: For each of those blocks, orthonormal rows in its own coordinates.
            povms: For each, a POVM on those rows.
        """
        if self.groups is None:
            return bases[0], povms[0]
        embedded = list(self.embedded(bases))
        repeated = [povm for povm, copies in zip(povms, embedded) for _ in copies]
        if sum(povm.dim for povm in repeated) < self.dim:
            basis = np.concatenate([copies.reshape(-1, self.dim) for copies in embedded])
            return basis, DirectSum(repeated)
        rows = [(povm.rows @ copies).reshape(-1, self.dim) for povm, copies in zip(povms, embedded)]
        owners = np.concatenate([povm.owners for povm in repeated])
        return None, Factors.from_rows(np.concatenate(rows), owners, len(povms[0]))

    def embedded(self, bases: Mapping[int, Array | None]) -> Iterator[Array]:
        """Write each block's basis in the coordinates of the whole space.

        Each array has the shape (occurrences of the block, rows, coordinates).
        """
        rows = {b: np.eye(self.parts[b].dim) if each is None else each for b, each in bases.items()}
        height = sum(len(each) * self.multiplicity(block) for block, each in rows.items())
        require_memory(
            4 * COMPLEX_BYTES * height * self.dim,
            f"One matrix for all {len(self.parts)} blocks in dimension {self.dim:,}",
            "The probabilities, check() and the gate-free circuit need none.",
        )
        return self._embedded(rows)

    def _embedded(self, rows: Mapping[int, Array]) -> Iterator[Array]:
        if self.groups is None:
            yield rows[0][None]
            return
        columns = sparsity.members(self.groups, len(self.parts))
        for block, each in rows.items():
            whole = np.zeros((1, len(each), self.dim), each.dtype)
            whole[..., columns[block]] = each
            yield whole
