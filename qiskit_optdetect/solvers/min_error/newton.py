"""Newton's method for a modest number of pure states.

It maximises the function f of `factored`, whose blocks are then numbers a_i. With the states φ_i
in the eigenbasis of X = diag(s), half the Hessian is −diag(1 − k) − 2 a_i a_j H_ij, where
k_i = Σ |φ_ia|² / s_a and H_ij = Σ φ*_ia φ_ib φ_ja φ*_jb / (s_a s_b (s_a + s_b)).

See "Which method runs" in docs/explanation/mathematics.md.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.solvers.min_error.factored import (
    BACKTRACKING,
    BACKTRACKS,
    margin_for,
    polar_parts,
)
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.solution import Solution

_MAX_STEPS = 40
# Beyond these, the Hessian costs more than the steps that it saves.
_MAX_DIM = 32
_MAX_ENTRIES = 2**10
_MAX_STATES = 100


def is_suitable(factors: Factors) -> bool:
    """Whether every operator has rank one, and the Hessian is cheap."""
    is_small = factors.dim <= _MAX_DIM and len(factors) <= _MAX_STATES
    return factors.is_pure and is_small and factors.rows.size <= _MAX_ENTRIES


def solve(factors: Factors, tol: float, report: Report) -> Solution:
    """Start from the square-root measurement, and stop at a gap of `tol` or a standstill."""
    states = factors.rows
    margin = margin_for(tol, factors.dim)
    weights = np.ones(len(states))
    value = -np.inf
    rows, spectrum, vectors = polar_parts(states, margin)
    for step in range(_MAX_STEPS):
        in_eigenbasis = states @ vectors
        whitened = in_eigenbasis / np.sqrt(spectrum + margin)
        ratios = row_weights(whitened)
        amplitudes = np.vecdot(rows, in_eigenbasis).real
        dual_spectrum = ratios.max() * (spectrum + margin)
        gap = float(dual_spectrum.sum() - amplitudes @ amplitudes)
        report(1, gap)
        if gap <= tol or step == _MAX_STEPS - 1:
            break

        move = amplitudes - weights
        if step:  # The first step is a plain gradient step, which finds the scale of the a_i.
            move = np.linalg.solve(_curvature(whitened, spectrum, weights, ratios), move)
        for _ in range(BACKTRACKS):
            proposed = weights + move
            proposed_parts = polar_parts(proposed[:, None] * states, margin)
            proposed_value = 2 * proposed_parts[1].sum() - proposed @ proposed
            if proposed_value >= value - tolerances.ASCENT_NOISE:
                break
            move *= BACKTRACKING
        else:
            break
        weights, value = proposed, proposed_value
        rows, spectrum, vectors = proposed_parts
    adjoint = dagger(vectors)
    dual = Dual((vectors * dual_spectrum) @ adjoint)
    return Solution.of(factors.with_rows(rows @ adjoint), dual, gap=gap)


def _curvature(whitened: Array, spectrum: Array, weights: Array, ratios: Array) -> Array:
    """Minus half the Hessian of f, from the rows φ_i / √s, the s_a, the a_i and the k_i."""
    products = (weights[:, None] * whitened.conj())[:, :, None] * whitened[:, None, :]
    products *= np.sqrt(2 / (spectrum[:, None] + spectrum))
    features = products.reshape(len(products), -1).view(float)
    curvature: Array = features @ features.T
    # The absolute value keeps the matrix positive, so that the step leads away from a saddle point.
    curvature.flat[:: len(curvature) + 1] += np.abs(1 - ratios) + tolerances.FLAT
    return curvature
