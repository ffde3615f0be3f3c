"""A dual bound whose error is the square of the POVM's, from complementary slackness.

The ascent's own X is as far off as its POVM, say by e, while the POVM's value is off by only e².
If X − C_i vanishes exactly on the support of each Π_i, its negative eigenvalues are of order e²
too. That halves the digits that the ascent has to find. See "A sharper bound" in
docs/explanation/mathematics.md.
"""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, row_weights
from qiskit_optdetect.solvers.finishing.pruning import prunings
from qiskit_optdetect.solvers.sdp import Dual, least_multiples
from qiskit_optdetect.solvers.solution import Solution

_MAX_STEPS = 40


def second_order_bound(rough: Factors, factors: Factors, tol: float) -> Solution | None:
    """The pruned, exact POVM near `rough` with that bound; None if it is too rough for one."""
    (povm,) = next(prunings((rough,)))
    defect = dagger(povm.rows) @ povm.rows - np.eye(povm.dim)
    if np.linalg.norm(defect) > tolerances.NEARLY_COMPLETE:
        return None
    # The polar factor V (1 + defect)^-½, by its series: the next term is below rounding.
    rows = povm.rows + povm.rows @ (defect @ (0.375 * defect) - 0.5 * defect)
    povm = povm.with_rows(rows)

    # Start from X = Σ Π_i C_i, which is enough if the POVM is projective.
    pairs = zip(povm.blocks(), factors.blocks())
    images = np.concatenate([element @ dagger(factor) @ factor for element, factor in pairs])
    dual = hermitian_part(dagger(rows) @ images)
    value = dual.trace().real

    # Correct it by the least operator that makes C_i − X vanish between the rows of each Π_i.
    lengths = np.sqrt(row_weights(rows))[:, None]
    units = rows / lengths
    same_outcome = povm.owners[:, None] == povm.owners
    misfit = same_outcome * ((images / lengths - units @ dual) @ dagger(units))
    negligible = tol / (10 * povm.dim)
    if np.linalg.norm(misfit) > negligible:
        blocks = _conjugate_gradients(units @ dagger(units), same_outcome, misfit, negligible)
        dual = hermitian_part(dual + dagger(units) @ blocks @ units)
    if np.linalg.eigvalsh(dual)[0] <= 0:  # No multiple of it is feasible.
        return None
    dual = dual * least_multiples(factors, dual).max()
    return Solution.of(povm, Dual(dual), gap=dual.trace().real - value)


def _conjugate_gradients(gram: Array, mask: Array, residual: Array, negligible: float) -> Array:
    """Solve `gram`·N·`gram` = `residual` for N, where only the entries inside `mask` count."""
    solution = np.zeros_like(residual)
    direction = residual
    size = np.vdot(residual, residual).real
    for _ in range(_MAX_STEPS):
        image = mask * (gram @ direction @ gram)
        curvature = np.vdot(direction, image).real
        if size <= negligible**2 or curvature <= tolerances.FLAT * size:
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * image
        earlier_size = size
        size = np.vdot(residual, residual).real
        direction = residual + size / earlier_size * direction
    return solution
