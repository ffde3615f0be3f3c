"""What the iterative methods for minimum error share."""

import numpy as np

from qiskit_optdetect.core.linalg import Array, dagger

#: How often a line search shortens a step, and by what factor.
BACKTRACKS = 6
BACKTRACKING = 0.3


def margin_for(tol: float, dim: int) -> float:
    """How far X is kept from singular. Added twice, it costs the bound a quarter of `tol`."""
    return tol / (8 * dim)


def polar_parts(weighted: Array, margin: float) -> tuple[Array, Array, Array]:
    """The polar decomposition G = V X of the rows G = `weighted`, with X = (G†G + margin²)^½.

    Returns:
        V in the eigenbasis of X, the eigenvalues of X, and its eigenvectors as columns.
    """
    height, dim = weighted.shape
    if height < dim:
        weighted = np.concatenate([weighted, np.zeros((dim - height, dim))])
    left, values, right = np.linalg.svd(weighted, full_matrices=False)
    spectrum = np.hypot(values, margin)
    return left[:height] * (values / spectrum), spectrum, dagger(right)
