"""Make POVMs in several blocks exactly feasible, with the pieces that they have.

The constraints apply to the sum over the blocks. So all blocks take one Newton step of least norm
together, each along the rows V that keep V†V = 1. See "Finishing" in
docs/explanation/mathematics.md.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import (
    Array,
    dagger,
    polar,
    row_weights,
    thin_rows,
)
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.finishing.projection import tangent_steps
from qiskit_optdetect.strategies.objective import Constraint, Prices

_NEWTON_STEPS = 8


def mixed(povms: Sequence[Sequence[Factors]], shares: Array) -> tuple[Factors, ...]:
    """The mixture of several solutions, each a POVM for every block."""
    roots = np.sqrt(shares / shares.sum())
    mixture = []
    for in_block in zip(*povms):
        by_outcome = zip(*(povm.blocks() for povm in in_block))
        stacks = [np.concatenate([r * rows for r, rows in zip(roots, each)]) for each in by_outcome]
        mixture.append(Factors.from_blocks([thin_rows(rows, tolerances.SPAN) for rows in stacks]))
    return tuple(mixture)


def feasible_near(
    problem: BlockProblem, povms: Sequence[Factors], prices: Prices
) -> Iterator[tuple[Factors, ...]]:
    """Feasible POVMs near `povms`: first without their light pieces, and last just as they are."""
    pieces = [povm.orthogonalised() for povm in povms]
    tried = -1
    for cutoff in tolerances.MIXED_PIECES:
        pruned = [each.kept(row_weights(each.rows) > cutoff) for each in pieces]
        count = sum(len(each.rows) for each in pruned)
        if count > tried:
            tried = count
            moved = _moved_onto_constraints(problem, pruned, prices)
            if not problem.primal_fault(moved):
                yield moved
    if not problem.primal_fault(povms):
        yield tuple(povms)


def _moved_onto_constraints(
    problem: BlockProblem, povms: Sequence[Factors], prices: Prices
) -> tuple[Factors, ...]:
    """Take Newton steps until the POVMs meet the constraints.

    By complementary slackness, a constraint with a positive multiplier is met with equality.
    """
    gains, first = problem.scoring.gains, int(prices.mixture.argmax())
    # No objective may fall below the one that counts most.
    others = [index for index in range(len(gains)) if index != first]
    limits = [
        *problem.scoring.constraints,
        *(Constraint(gains[first] - gains[a], 0) for a in others),
    ]
    relative_prices = np.append(prices.multipliers / problem.scoring.scale, prices.mixture[others])
    is_active = (relative_prices > tolerances.DEPENDENT) | [limit.exact for limit in limits]
    allowed = [limit.allowance(tolerances.SPECTRUM) for limit in limits]
    weights = np.array([limit.weights for limit in limits])

    for step in range(_NEWTON_STEPS + 1):
        povms = [povm.with_rows(polar(povm.rows)) for povm in povms]
        confusion = problem.confusion(povms)
        excess = np.array([limit.excess(confusion) for limit in limits])
        is_active |= excess > allowed
        if (np.abs(excess) <= allowed)[is_active].all() or step == _NEWTON_STEPS:
            break
        pairs = zip(problem.all_states, povms)
        slopes = [_slopes(states, povm, weights[is_active]) for states, povm in pairs]
        moves = tangent_steps([povm.rows for povm in povms], slopes, excess[is_active])
        if not sum(np.linalg.norm(move) for move in moves) < len(moves):
            break
        povms = [povm.with_rows(povm.rows - move) for povm, move in zip(povms, moves)]
    return tuple(povms)


def _slopes(states: Factors, povm: Factors, weights: Array) -> Array:
    """Half the gradient of each constraint ⟨weights, P⟩ by the POVM's rows, in one block."""
    by_rows = weights.swapaxes(1, 2)[:, povm.owners][:, :, states.owners]
    slopes: Array = (by_rows * (povm.rows @ dagger(states.rows))) @ states.rows
    return slopes
