"""The subspaces that strategies confine operators to.

A *support* is the subspace that an outcome's operator may occupy, given as orthonormal rows. It
depends on which directions the states leave exactly empty, so each kind of support can also name a
tiny eigenvalue that decided it. See "Other criteria" in docs/explanation/mathematics.md.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, kernel_rows, row_weights, unit_rows


@dataclass(frozen=True, eq=False)
class Kernels:
    """For each outcome j, the common kernel of the states i with `forbidden[i, j]`."""

    forbidden: Array
    rank_tol: float | None

    def __call__(self, parts: list[Factors], has_full_rank: Array | None) -> list[list[Array]]:
        """The support of each outcome in each block. See `Blocks` for the arguments."""
        if has_full_rank is None:
            cutoff = tolerances.KERNEL if self.rank_tol is None else _amplitude(self.rank_tol)
            return [self._kernels(states, cutoff) for states in parts]
        # For copies of qubits, a mixed state has full rank. So only the pure states have kernels.
        is_void = [column[has_full_rank].any() for column in self.forbidden.T]
        supports = []
        for states in parts:
            kernels = self._kernels(states.kept(~has_full_rank[states.owners]), tolerances.KERNEL)
            supports.append([rows[:0] if void else rows for rows, void in zip(kernels, is_void)])
        return supports

    def _kernels(self, states: Factors, cutoff: float) -> list[Array]:
        if _are_independent(states, cutoff):
            # Each row of the reciprocal basis is orthogonal to all rows of the states but one.
            reciprocal = dagger(np.linalg.inv(states.rows))
            allowed = (reciprocal[~column[states.owners]] for column in self.forbidden.T)
            return [_orthonormal(rows) for rows in allowed]
        return [kernel_rows(rows, cutoff) for rows in self._forbidden_rows(states)]

    def doubt(self, parts: list[Factors], has_full_rank: Array | None, noise: Array) -> str | None:
        """Describe a tiny eigenvalue on which a kernel depends; None if there is none."""
        doubts = map(self._faint_eigenvalue, parts if has_full_rank is None else [])
        return next(filter(None, doubts), None) or _dropped(noise * self.forbidden.any(axis=1))

    def _faint_eigenvalue(self, states: Factors) -> str | None:
        pieces = states.orthogonalised()
        weights = row_weights(pieces.rows)
        if weights.min() > tolerances.FAINT and _are_independent(states, 0):
            return None
        clear = pieces.kept(weights > tolerances.FAINT)
        for column, rows, sure in zip(
            self.forbidden.T, self._forbidden_rows(states), self._forbidden_rows(clear)
        ):
            values = np.linalg.svd(rows, compute_uv=False)
            rank = (values > tolerances.KERNEL).sum()
            if len(sure) < len(rows) and _rank(sure) < rank:
                row = np.where(column[pieces.owners], weights, np.inf).argmin()
                owner = pieces.owners[row]
                return f"the eigenvalue {weights[row]:.2g} of states[{owner}], which was kept"
            faint = _faint_direction(values, tolerances.KERNEL)
            if faint:
                return faint
        return None

    def _forbidden_rows(self, states: Factors) -> Iterator[Array]:
        """For each outcome, the rows of the states that must not give it."""
        return (states.rows[column[states.owners]] for column in self.forbidden.T)


@dataclass(frozen=True, eq=False)
class MostConfident:
    """For each state, the vectors that maximise ⟨p_i ρ_i⟩ / ⟨ρ⟩; last, the whole span."""

    priors: Array
    rank_tol: float | None

    def __call__(self, parts: list[Factors], has_full_rank: Array | None) -> list[list[Array]]:
        """The support of each outcome in each block. The best confidence is that of all blocks."""
        means = [
            np.linalg.svd(part.scaled(self.priors).rows, full_matrices=False) for part in parts
        ]
        largest = max(values[0] for _, values, _ in means)
        # For each block and state: roots of the confidences, and the directions that have them.
        spectra = []
        for states, (left, values, right) in zip(parts, means):
            keep = values > min(_amplitude(self.rank_tol or 0), largest / 2)
            # The blocks of `left` are factors of ρ^-½ p_i ρ_i ρ^-½.
            whitened = states.with_rows(left[:, keep]).blocks()
            found = [np.linalg.svd(block, full_matrices=False) for block in whitened]
            unwhiten = right[keep] / values[keep, None]
            spectra.append([(roots, directions @ unwhiten) for _, roots, directions in found])

        highest = np.max([[roots.max(initial=0) for roots, _ in each] for each in spectra], axis=0)
        least = np.where(self.priors > 0, highest * (1 - tolerances.CONFIDENCE_TIE), np.inf)
        return [
            [_orthonormal(rows[roots >= root]) for (roots, rows), root in zip(each, least)]
            + [np.eye(states.dim)]
            for states, each in zip(parts, spectra)
        ]

    def doubt(self, parts: list[Factors], has_full_rank: Array | None, noise: Array) -> str | None:
        """Describe a tiny eigenvalue on which the support of ρ depends; None if there is none."""
        return next(filter(None, map(self._faint_eigenvalue, parts)), None) or _dropped(noise)

    def _faint_eigenvalue(self, states: Factors) -> str | None:
        sent = states.kept((self.priors > 0)[states.owners]).orthogonalised()
        weights = row_weights(sent.rows)
        values = np.linalg.svd(sent.rows, compute_uv=False)
        is_clear = weights > tolerances.FAINT
        if not is_clear.all() and _rank(sent.rows[is_clear]) < (values > tolerances.KERNEL).sum():
            owner = sent.owners[weights.argmin()]
            return f"the eigenvalue {weights.min():.2g} of states[{owner}], which was kept"
        return _faint_direction(values, 0)


def _rank(rows: Array) -> int:
    return int((np.linalg.svd(rows, compute_uv=False) > tolerances.KERNEL).sum())


def _orthonormal(rows: Array) -> Array:
    """Orthonormal rows with the same span as independent ones."""
    return unit_rows(rows) if len(rows) <= 1 else dagger(np.linalg.qr(dagger(rows))[0])


def _are_independent(states: Factors, cutoff: float) -> bool:
    if len(states.rows) != states.dim:
        return False
    least = np.linalg.svd(states.rows, compute_uv=False)[-1]
    return bool(least > max(cutoff, tolerances.FAINT))


def _amplitude(rank_tol: float) -> float:
    """The singular value of a factor that corresponds to the eigenvalue `rank_tol`."""
    return max(math.sqrt(rank_tol), tolerances.SPAN)


def _faint_direction(values: Array, cutoff: float) -> str | None:
    """Describe a singular value that is too small to trust, but too large for rounding."""
    faint = values[(values > tolerances.ROUNDING) & (values < tolerances.FAINT_AMPLITUDE)]
    if not len(faint):
        return None
    fate = "kept" if faint[0] > cutoff else "dropped"
    return (
        f"the eigenvalue {faint[0] ** 2:.2g} of a sum of nearly dependent states, which was {fate}"
    )


def _dropped(noise: Array) -> str | None:
    if not noise.any():
        return None
    index = noise.argmax()
    return f"eigenvalues of states[{index}] that come to {noise[index]:.2g}, which were dropped"
