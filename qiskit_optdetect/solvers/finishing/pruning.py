"""From approximate rows to an exact POVM without the pieces that the optimum doesn't use.

A piece is one row of an outcome's factor, along an eigenvector of its operator. Each piece needs a
bit pattern in the circuit, so a solver's nearly zero ones have to go. See "Finishing" in
docs/explanation/mathematics.md.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, polar, row_weights
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.solution import Povms, Solution


def prunings(povms: Povms, *, keep_each: bool = False) -> Iterator[Povms]:
    """The POVMs without their light pieces: first without all of them, then keeping ever more.

    With `keep_each`, each try is followed by one that spares every outcome's heaviest piece.
    """
    pieces = tuple(povm.orthogonalised() for povm in povms)
    weights = np.concatenate([row_weights(each.rows) for each in pieces])
    ends = list(accumulate(len(each.rows) for each in pieces))

    def kept(keep: Array) -> Povms:
        return pieces if keep.all() else tuple(map(Factors.kept, pieces, np.split(keep, ends[:-1])))

    cutoff = tolerances.PRUNABLE * weights.max()
    while True:
        keep = weights > cutoff
        yield kept(keep)
        if keep_each:
            owners = np.concatenate([each.owners for each in pieces])
            heaviest_of = np.zeros(len(pieces[0]))
            np.maximum.at(heaviest_of, owners, weights)
            spared = ~keep & (weights == heaviest_of[owners])
            if spared.any():
                yield kept(keep | spared)
        heaviest = weights[~keep].max(initial=0)
        if heaviest <= tolerances.SPECTRUM:
            return
        cutoff = max(heaviest / 10, tolerances.SPECTRUM)


def first_within(
    candidates: Iterable[Povms], duals: tuple[Dual, ...], gap: Callable[[Povms], float], aim: float
) -> Solution:
    """The first candidate whose `gap` is small enough, or else the first about as good as any.

    The `candidates` are feasible, and come from the one with the fewest pieces on. If there are
    none, the result has only the `duals`.
    """
    tried = []
    for povms in candidates:
        tried.append(Solution(povms, duals, gap=gap(povms)))
        if tried[-1].gap <= aim:
            return tried[-1]
    if not tried:
        return Solution((), duals)
    least = min(each.gap for each in tried)
    return next(each for each in tried if each.gap <= 2 * least)


def exact_solution(rough: Solution, factors: Factors, tol: float) -> Solution:
    """Make a POVM for the operators C_i exact, with as few pieces as the gap `tol` allows."""
    bound = rough.dual.operator.trace().real
    repairs = ((made_complete(pruned, factors),) for (pruned,) in prunings(rough.povms))
    return first_within(
        repairs, rough.duals, lambda povms: bound - factors.paired_overlaps(*povms).sum(), tol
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
    """Share the orthonormal `directions` among operators with `spare` rank, as rows and owners."""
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
