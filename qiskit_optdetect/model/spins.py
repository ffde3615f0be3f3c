"""Copies of mixed qubits as a direct sum over total spins (Schur–Weyl duality).

Let a qubit have the eigenvalues λ₊ ≥ λ₋ and the Bloch direction n. Then k copies are a direct sum
over j = k/2, k/2 − 1, … Block j has the eigenvectors of n·J with the weights λ₊^(k/2+m) λ₋^(k/2−m).
It occurs equally often for every state, so one block with that many times the weight stands for
all. Within a block, m runs from j down to −j. See "Copies of mixed qubits" in
docs/explanation/mathematics.md.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.composite import DirectSum
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, row_weights
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.mps.states import SharedMPS

MAX_COPIES = 10_000
_MAX_COMPLETE_DIM = 512  # Up to this dimension of all blocks, no weight is left out.
_LEAST_LOG = -600.0  # A smaller weight would underflow, and its direction would be lost.


@dataclass(frozen=True, eq=False)
class QubitCopies:
    """`num_copies` copies of each of some states of one qubit."""

    single: Factors
    num_copies: int

    @property
    def block_dims(self) -> range:
        """2j + 1 for each block."""
        return range(self.num_copies + 1, 0, -2)

    def multiplicity(self, block: int) -> int:
        """How often the given block occurs in the space of all amplitudes."""
        count = self.num_copies
        return math.comb(count, block) * (count - 2 * block + 1) // (count - block + 1)

    def marginals(self) -> Array:
        """Each qubit's density matrix, as states by qubits by 2 by 2."""
        return np.tile(self.single.dense()[:, None], (1, self.num_copies, 1, 1))

    @property
    def groups(self) -> Array:
        """The block of each coordinate of the stand-ins."""
        return np.arange(len(self.block_dims)).repeat(self.block_dims)

    @cached_property
    def stand_ins(self) -> tuple[DirectSum, Array]:
        """The stand-ins, and for each state the weight that was too small to keep."""
        _, singular_values, bras = zip(*map(np.linalg.svd, self.single.blocks()))
        is_whole = sum(self.block_dims) <= _MAX_COMPLETE_DIM
        cutoff = 0.0 if is_whole else tolerances.NEGLIGIBLE
        spectra = [self._spectrum(values**2, cutoff) for values in singular_values]
        entries = sum(
            len(weights) * dim for kept, _ in spectra for weights, dim in zip(kept, self.block_dims)
        )
        require_memory(
            3 * COMPLEX_BYTES * entries, f"The blocks of {self.num_copies:,} copies", "Use fewer."
        )
        parts = []
        for block, dim in enumerate(self.block_dims):
            rows = [_rows(top[0], dim, kept[block]) for top, (kept, _) in zip(bras, spectra)]
            parts.append(Factors.from_blocks(rows))
        return DirectSum(parts), np.array([dropped for _, dropped in spectra])

    def _spectrum(self, eigenvalues: Array, cutoff: float) -> tuple[list[Array], float]:
        """One state's weights above `cutoff` in each block, and the sum of the others."""
        if len(eigenvalues) == 1:  # A pure state lies in the largest spin alone.
            return [np.ones(1)] + [np.ones(0)] * (len(self.block_dims) - 1), 0.0
        log_high, log_low = np.log(eigenvalues / eigenvalues.sum())
        kept, dropped = [], 0.0
        for block, dim in enumerate(self.block_dims):
            # The number of spins that point against n, which is k/2 − m.
            lows = block + np.arange(dim)
            logs = (self.num_copies - lows) * log_high + lows * log_low
            weights = np.exp(np.maximum(logs + math.log(self.multiplicity(block)), _LEAST_LOG))
            kept.append(weights[weights > cutoff])
            dropped += weights[weights <= cutoff].sum()
        total = dropped + sum(weights.sum() for weights in kept)  # This is 1, apart from rounding.
        return [weights / total for weights in kept], dropped

    def written_out(self, operators: Factors) -> Factors:
        """Write operators with a block for each spin on all amplitudes, in every occurrence."""
        rows, owners = [], []
        for block, vectors in enumerate(self.schur_basis()):
            pieces = operators.rows[:, self.groups == block]
            is_here = row_weights(pieces) > 0
            rows.append((pieces[is_here] @ vectors).reshape(-1, vectors.shape[2]))
            owners.append(np.tile(operators.owners[is_here], len(vectors)))
        return Factors.from_rows(np.concatenate(rows), np.concatenate(owners), len(operators))

    def schur_basis(self) -> list[Array]:
        """For each block, its vectors in all 2^k dimensions, as occurrence by m by amplitude."""
        blocks = [np.eye(2)[None]]
        for count in range(2, self.num_copies + 1):
            grown: list[list[Array]] = [[] for _ in range(count // 2 + 1)]
            for block, vectors in enumerate(blocks):
                larger, smaller = _with_one_more(vectors)
                grown[block].append(larger)
                if smaller.size:
                    grown[block + 1].append(smaller)
            blocks = [np.concatenate(parts) for parts in grown]
        return blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class SchurBlocks(Blocks):
    """The blocks of total spin, within all amplitudes of the copies."""

    copies: QubitCopies

    @property
    def dim(self) -> int:
        return int(2**self.copies.num_copies)

    def multiplicity(self, block: int) -> int:
        return self.copies.multiplicity(block)

    def _embedded(self, rows: Mapping[int, Array]) -> Iterator[Array]:
        vectors = self.copies.schur_basis()
        return (each @ vectors[block] for block, each in rows.items())


def pure_copies(kets: Array, count: int, dim: int) -> Array:
    """The `dim` coordinates of `count` copies of each qubit in `kets`: all in the largest spin."""
    amplitudes = np.ones((len(kets), 1))
    for size in range(1, count + 1):
        down = np.sqrt(np.arange(size + 1) / size)
        padded = np.pad(amplitudes, [(0, 0), (1, 1)])
        amplitudes = down[::-1] * padded[:, 1:] * kets[:, :1] + down * padded[:, :-1] * kets[:, 1:]
    return np.pad(amplitudes, [(0, 0), (0, dim - count - 1)])


def overlaps_with_blocks(states: Factors, shared: SharedMPS, operators: Factors) -> Array:
    """Tr(ρ_i Π_j) for any states of the qubits, and operators that have a block for each spin.

    The qubits are coupled one after another. The way in which a spin was reached does not matter to
    the operators, so one density matrix on that spin and the bond holds all ways together.
    """
    mps, kets = shared
    require_memory(
        2 * COMPLEX_BYTES * max((n + 2) ** 3 * each.shape[2] ** 2 for n, each in enumerate(mps)),
        "Splitting these states by total spin",
        "Pass fewer at a time.",
    )
    densities = {1: np.ones((1, 1, 1, 1))}  # For each 2j + 1: spin by bond by spin by bond.
    for tensor in mps:
        coupled: dict[int, Array] = {}
        for dim, density in densities.items():
            for (coupling,) in _with_one_more(np.eye(dim)[None]):
                if len(coupling):
                    step = np.einsum("xsm,asb->xbma", coupling.reshape(-1, 2, dim), tensor)
                    half = np.tensordot(step, density)
                    grown = np.tensordot(half, step.conj(), ([2, 3], [2, 3]))
                    coupled[len(coupling)] = coupled.get(len(coupling), 0) + grown
        densities = coupled

    chances, start = np.zeros((len(operators.rows), len(kets))), 0
    for dim in sorted(densities, reverse=True):
        pieces = operators.rows[:, start : start + dim]
        is_here = row_weights(pieces) > 0
        parts = np.einsum("manb,ka,kb->kmn", densities[dim], kets, kets.conj(), optimize=True)
        chances[is_here] += np.vecdot(pieces[is_here], pieces[is_here] @ parts).real.T
        start += dim
    return states.totals(operators.totals(chances).T)


def _rows(top_bra: Array, dim: int, weights: Array) -> Array:
    """The factor of one block, for a qubit whose larger eigenvalue has that eigenvector."""
    if not len(weights):
        return np.zeros((0, dim), top_bra.dtype)
    up, down = top_bra
    places = np.arange(dim)
    # n·J is real and tridiagonal, once the azimuth has been taken out as phases.
    diagonal = (abs(up) ** 2 - abs(down) ** 2) * ((dim - 1) / 2 - places)
    beside = abs(up * down) * np.sqrt(places[1:] * (dim - places[1:]))
    vectors = np.ones((1, 1))
    if dim > 1:
        highest = dim - len(weights), dim - 1
        _, vectors = scipy.linalg.eigh_tridiagonal(
            diagonal, beside, select="i", select_range=highest
        )
    phases = (np.sign(down * up.conj()) or 1) ** places
    return np.sqrt(weights)[:, None] * vectors.T[::-1] * phases


def _with_one_more(vectors: Array) -> tuple[Array, Array]:
    """The spins j + 1/2 and j − 1/2 that a further qubit makes of spin j, by Clebsch and Gordan."""
    dim = vectors.shape[1]
    padded = np.pad(vectors, [(0, 0), (1, 1), (0, 0)])
    with_up, with_down = padded[:, 1:], padded[:, :-1]
    down = np.sqrt(np.arange(dim + 1) / dim)[:, None]
    up = down[::-1]
    larger = np.concatenate([up * with_up, down * with_down], axis=2)
    smaller = np.concatenate([down * with_up, -up * with_down], axis=2)
    return larger, smaller[:, 1:-1]
