"""Commuting states whose eigenvalues differ by many orders of magnitude, as those of copies do.

Each shared eigenvector gets the answer that gains most. The eigenvalues are read off the rows of
the factors, so they keep their digits however small they are. A sum of matrices would lose them,
and the POVM would answer arbitrarily for other states that lie in those directions.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, row_weights
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution


def has_faint_rows(states: Factors) -> bool:
    """Whether some state has a direction that is too faint for the other methods to resolve."""
    return bool(row_weights(states.rows).min(initial=1) < tolerances.GAP)


def spectra(states: Factors) -> tuple[Array, Array] | None:
    """The shared eigenvectors as rows, and each state's eigenvalues; None unless the rows are such.

    Some state has to have full rank.
    """
    weights = row_weights(states.rows)
    if states.ranks.max() != states.dim or not weights.all():
        return None
    units = states.rows / np.sqrt(weights)[:, None]
    basis = units[states.owners == states.ranks.argmax()]
    sizes = np.abs(units @ dagger(basis))
    if np.abs(sizes - sizes.round()).max() > tolerances.ROUNDING or not is_isometry(basis):
        return None
    return basis, states.totals(sizes.round() * weights[:, None])


def solve(sdp: SDP) -> Solution | None:
    """The optimum of a problem without constraints, if its states have such `spectra`."""
    found = spectra(sdp.states)
    if found is None:
        return None
    basis, eigenvalues = found
    payoffs = eigenvalues.T @ sdp.gains.table
    povm = Factors.from_rows(basis, payoffs.argmax(axis=1), sdp.num_outcomes)
    return Solution.of(povm, Dual((dagger(basis) * payoffs.max(axis=1)) @ basis))
