"""From approximate rows to an exact POVM without the pieces that the optimum doesn't use.

A piece is one row of an outcome's factor, along an eigenvector of its operator. Each piece needs a
bit pattern in the circuit, so a solver's nearly zero ones have to go. See "Finishing" in
docs/explanation/mathematics.md.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar, row_weights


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


def first_within(povms: Iterable[Factors], gap: Callable[[Factors], float], aim: float) -> Factors:
    """The first of `povms` whose gap is within `aim`, or else about as small as any."""
    tried = []
    for povm in povms:
        found = gap(povm)
        if found <= aim:
            return povm
        tried.append((found, povm))
    least = min(found for found, _ in tried)
    return next(povm for found, povm in tried if found <= 2 * least)


def exact_povm(povm: Factors, factors: Factors, bound: float, tol: float) -> Factors:
    """The sparsest repair of `povm` within `tol` of `bound`, or as near as any repair gets."""
    repairs = (made_complete(pruned, factors) for pruned in prunings(povm))
    return first_within(repairs, lambda each: bound - factors.paired_overlaps(each).sum(), tol)


def made_complete(povm: Factors, factors: Factors) -> Factors:
    """The nearest exact POVM. Uncovered directions go to the operators that gain most."""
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
