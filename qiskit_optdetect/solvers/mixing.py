"""The best mixture of some candidates under constraints, by a linear program.

The shots fall into groups, and each group shares its shots among some candidates. Each candidate
adds something to each *figure*: first the objectives, of which the least is maximised, and then the
excess of each constraint, which must be at most 0 or exactly 0. A miss costs a penalty, so the
program always has a solution. Its multipliers are the prices of the figures.

If there are too many candidates to list, the best one at those prices joins the others, until it
adds nothing. This is Dantzig–Wolfe column generation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.strategies.objective import Prices

# The first method can stall when constraints are nearly parallel. A rougher answer from a later
# method does no harm, because every caller computes its figures again.
_SETTINGS: list[tuple[str, Plain]] = [
    ("highs", {"primal_feasibility_tolerance": tolerances.EQUALITY / 10, "presolve": False}),
    ("highs-ipm", {"primal_feasibility_tolerance": tolerances.EQUALITY / 10}),
    ("highs", {}),
]


class ProgramError(OptDetectError):
    """No method could solve the linear program."""


class Mixing(NamedTuple):
    #: As groups by candidates.
    shares: Array
    prices: Prices
    #: The least objective, less the penalties.
    value: float


def best_shares(figures: Array, is_exact: Array, penalty: float) -> Mixing:
    """Solve the program. `figures` is figures by groups by candidates.

    `is_exact` says for each constraint whether it is an equality.
    """
    _, groups, candidates = figures.shape
    count, size = len(figures) - len(is_exact), groups * candidates
    objectives, excesses = np.split(figures.reshape(len(figures), size), [count])
    # The unknowns are the shares, the least objective, and the miss of each constraint.
    misses, beside = np.eye(len(is_exact)), np.zeros((len(is_exact), 1))
    least = np.hstack([-objectives, np.ones((count, 1)), np.zeros((count, len(misses)))])
    at_most = np.hstack([excesses, beside, -misses])
    at_least = np.hstack([-excesses, beside, -misses])[is_exact]
    rows = np.vstack([least, at_most, at_least])
    costs = np.concatenate([np.zeros(size), [-1], np.full(len(misses), penalty)])
    sums = np.pad(np.eye(groups).repeat(candidates, axis=1), [(0, 0), (0, 1 + len(misses))])
    bounds = [(0, None)] * size + [(None, None)] + [(0, None)] * len(misses)
    program = costs, rows, np.zeros(len(rows)), sums, np.ones(groups), bounds
    for method, options in _SETTINGS:
        found = scipy.optimize.linprog(*program, method=method, options=options)
        if found.success:
            break
    else:
        raise ProgramError(f"The linear program for a mixture has failed: {found.message}")

    shares = found.x[:size].reshape(groups, candidates).clip(0)
    mixture, multipliers, opposite = np.split(-found.ineqlin.marginals, [count, len(figures)])
    multipliers[is_exact] -= opposite
    shares /= shares.sum(axis=1, keepdims=True)
    return Mixing(shares, Prices(mixture, multipliers), -found.fun)


def with_generated_candidates(
    columns: list[Array],
    better_at: Callable[[Mixing], Array | None],
    is_exact: Array,
    penalties: tuple[float, float],
    max_rounds: int,
) -> Mixing:
    """The best mixture for one group, starting from candidates whose figures are the `columns`.

    `better_at` gives the figures of the best candidate at the prices of a mixture, or None if that
    would add too little. The penalty grows from the first of `penalties` to the second, for as long
    as it holds a price down.
    """
    penalty, max_penalty = penalties
    for _ in range(max_rounds):
        mixing = best_shares(np.transpose(columns)[:, None], is_exact, penalty)
        column = better_at(mixing)
        if column is not None:
            columns = [*columns, column]
        elif (
            penalty < max_penalty
            and np.abs(mixing.prices.multipliers).max(initial=0) > 0.99 * penalty
        ):
            penalty *= 10
        else:
            break
    return mixing
