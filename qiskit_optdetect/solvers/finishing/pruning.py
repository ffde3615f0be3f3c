"""From approximate rows to an exact POVM without the pieces that the optimum doesn't use.

A piece is one row of an outcome's factor, along an eigenvector of its operator. Each piece needs a
bit pattern in the circuit, so a solver's nearly zero ones have to go. See "Finishing" in
docs/explanation/mathematics.md.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, polar, row_weights
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.solution import Solution


def prunings(povm: Factors, *, keep_each: bool = False) -> Iterator[Factors]:
    """`povm` without its light pieces: first without all of them, then keeping ever more.

    With `keep_each`, each try is followed by one that spares every outcome's heaviest piece.
    """
    pieces = povm.orthogonalised()
    weights = row_weights(pieces.rows)
    cutoff = tolerances.PRUNABLE * weights.max()
    while True:
        keep = weights > cutoff
        yield pieces if keep.all() else pieces.kept(keep)
        if keep_each:
            heaviest_of = np.zeros(len(pieces))
            np.maximum.at(heaviest_of, pieces.owners, weights)
            spared = ~keep & (weights == heaviest_of[pieces.owners])
            if spared.any():
                yield pieces.kept(keep | spared)
        heaviest = weights[~keep].max(initial=0)
        if heaviest <= tolerances.SPECTRUM:
            return
        cutoff = max(heaviest / 10, tolerances.SPECTRUM)


def first_within(
    povms: Iterable[Factors], dual: Dual, gap: Callable[[Factors], float], aim: float
) -> Solution:
    """The first POVM whose gap is small enough, or else the first that is about as good as any.

    Args:
        povms: Feasible POVMs, from the one with the fewest pieces on. There may be none.
        dual: The feasible dual point that goes into the result.
        gap: Computes the gap between a POVM and `dual`.
        aim: The gap that is small enough.
    """
    tried = []
    for povm in povms:
        tried.append(Solution.of(povm, dual, gap=gap(povm)))
        if tried[-1].gap <= aim:
            return tried[-1]
    if not tried:
        return Solution((), (dual,))
    least = min(each.gap for each in tried)
    return next(each for each in tried if each.gap <= 2 * least)


def exact_solution(rough: Solution, factors: Factors, tol: float) -> Solution:
    """Make a minimum-error POVM exact, with as few pieces as the gap `tol` allows.

    Args:
        rough: Rows that are nearly a POVM, and a feasible dual point.
        factors: The operators C_i whose Σ Tr(C_i Π_i) is maximised.
        tol: The gap that the result should keep.
    """
    bound = rough.dual.operator.trace().real
    repairs = (made_complete(pruned, factors) for pruned in prunings(rough.povm))
    return first_within(
        repairs, rough.dual, lambda povm: bound - factors.paired_overlaps(povm).sum(), tol
    )


def made_complete(povm: Factors, factors: Factors) -> Factors:
    """The nearest exact POVM. Uncovered directions go to the operators that gain most."""
    if is_isometry(povm.rows, tolerances.SPECTRUM):
        return povm
    left, values, right = np.linalg.svd(povm.rows, full_matrices=len(povm.rows) < povm.dim)
    covered = np.count_nonzero(values > tolerances.UNCOVERED)
    povm = povm.with_rows(left[:, :covered] @ right[:covered])
    if covered == povm.dim:
        return povm
    povm = povm.extended(*_share_out(right[covered:], factors, factors.ranks - povm.ranks))
    return povm.with_rows(polar(povm.rows))


def _share_out(directions: Array, factors: Factors, spare: Array) -> tuple[Array, Array]:
    """Give each of the orthonormal `directions` to an operator that has rank to spare.

    Returns:
        Rows that span the same directions, and the operator that gets each.
    """
    rows, owners = [], []
    spare = spare.copy()
    while len(directions):
        if spare.max() <= 0:
            if factors.ranks.sum() >= factors.dim:
                break  # There are enough rows, and the polar factor spreads the rest over them.
            spare += 1
        overlaps = factors.rows @ dagger(directions)
        gains = np.where(spare[factors.owners] > 0, row_weights(overlaps), -1)
        best = int(gains.argmax())
        # Turn the directions so that the first is the one along that row.
        directions = np.linalg.svd(overlaps[best][None])[2] @ directions
        rows.append(directions[0])
        owners.append(factors.owners[best])
        spare[owners[-1]] -= 1
        directions = directions[1:]
    return np.reshape(rows, (-1, factors.dim)), np.array(owners, int)
