"""The paper's route: solve the dual for X, then find each Π_i in the null space of X − C_i.

See "The paper's route" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, outer_products
from qiskit_optdetect.solvers.finishing.pruning import exact_solution
from qiskit_optdetect.solvers.general import cvxpy_models
from qiskit_optdetect.solvers.min_error.bfgs import ascend
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution, best_solution
from qiskit_optdetect.strategies.gains import Gains

_POLISHING_STEPS = 300


def solve(factors: Factors, solver: str, tol: float, report: Report) -> Solution:
    """An exact POVM and a feasible X for the operators C_i."""
    sdp = SDP(factors, Gains(np.ones(len(factors))))
    rough = cvxpy_models.solve_dual(sdp, solver)
    starts = chain(recoveries(factors, rough.dual.operator, solver), [rough.povm])
    # Conic solvers stop near 1e-8. The ascent refines the operators but cannot add rank.
    polished = (ascend(factors, tol / 2, _POLISHING_STEPS, report, start) for start in starts)
    best = best_solution(
        chain([Solution((), (sdp.repaired(rough.dual),))], polished),
        value=lambda povms: sdp.value(povms[0]),
        bound=lambda found: sdp.bound(found.dual),
        aim=tol / 2,
    )
    assert best is not None
    return exact_solution(best, factors, tol)


def recoveries(factors: Factors, dual: Array, solver: str) -> Iterator[Factors]:
    """Near-POVMs inside the null spaces, for ever more generous meanings of "null"."""
    values, vectors = np.linalg.eigh(dual - factors.dense())
    tried = factors.dim - 1
    for threshold in tolerances.NULL_SPACES:
        null = values <= threshold * dual.trace().real
        if null.sum() <= tried:
            continue
        tried = null.sum()
        spaces = [dagger(basis[:, keep]) for basis, keep in zip(vectors, null)]
        if null.sum(axis=1).max() > 1:
            yield cvxpy_models.positive_blocks(spaces, solver)
            continue
        # Σ a_i |q_i⟩⟨q_i| = 1 with a ≥ 0. Non-negative least squares gives the solution of the
        # linear equations if it is unique, else a vertex of the paper's LP, and tolerates noise.
        directions = Factors.from_blocks(spaces)
        identity = outer_products(np.eye(factors.dim)).sum(axis=1)
        weights, _ = scipy.optimize.nnls(
            outer_products(directions.rows), identity, maxiter=100 * len(directions.rows)
        )
        yield directions.with_rows(directions.rows * np.sqrt(weights)[:, None])
