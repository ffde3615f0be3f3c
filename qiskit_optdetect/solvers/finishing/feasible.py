"""The sparsest POVM near a solver's rough one that meets every constraint exactly."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import dagger, polar
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.finishing.projection import projected
from qiskit_optdetect.solvers.finishing.pruning import first_within, made_complete, prunings
from qiskit_optdetect.solvers.implied_zeros import within_kernels
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Povms, Solution


def sparsest_feasible(
    rough: Solution, sdp: BlockSDP, aim: float, operators: Factors | None = None
) -> Solution:
    """Make a POVM exactly feasible. The result has no POVM if that fails.

    The dual point of `rough` has to be feasible. Light pieces are dropped for as long as the gap
    stays within `aim`. If `operators` are given, a direction that no piece covers goes to the
    outcome whose operator gains most from it.
    """
    bound = sdp.bound(rough)
    if sdp.first.is_disproved_by(bound, *rough.duals):
        return rough._replace(povms=())
    candidates = chain(_projections(rough, sdp, operators), _last_resorts(rough.povms, sdp))
    return first_within(candidates, rough.duals, lambda each: bound - sdp.ranking_value(each), aim)


def _projections(rough: Solution, sdp: BlockSDP, operators: Factors | None) -> Iterator[Povms]:
    """Feasible POVMs near a rough one, from the one with the fewest pieces on."""
    constraints = sdp.first.constraints
    # An inequality whose multiplier exceeds its slack is made to hold with equality.
    bounds = np.abs([each.bound for each in constraints])
    reach = np.minimum(rough.prices.multipliers / sdp.first.scale, tolerances.PRUNABLE * bounds)
    has_holes = operators is not None and not rough.povm.is_complete
    # An equality with a small bound needs a light piece, so each outcome's heaviest one is spared.
    for pruned in prunings(rough.povms, keep_each=any(each.exact for each in constraints)):
        if operators is not None and has_holes:
            pruned = (made_complete(pruned[0], operators),)
        povms = projected(pruned, sdp, constraints, reach)
        if povms is not None:
            yield povms


def _last_resorts(rough: Povms, sdp: BlockSDP) -> Iterator[Povms]:
    """Feasible POVMs for the case that Newton's method finds none.

    First the last outcome absorbs the error. Then a constant answer is mixed in, and last it is
    always given.
    """
    constants = map(sdp.always, reversed(range(sdp.first.num_outcomes)))
    unfinished = chain(prunings(rough), _without_faint_entries(rough, sdp))
    mended = (tuple(map(SDP.mended, sdp.blocks, each)) for each in unfinished)
    for povms in chain(mended, _mixtures_on_the_equality(rough, sdp), constants):
        if not sdp.primal_fault(povms):
            yield povms


def _without_faint_entries(rough: Povms, sdp: BlockSDP) -> Iterator[Povms]:
    """The POVM with its nearly zero probabilities made exactly zero.

    The constraints may force such zeros in a way that `implied_zeros` cannot prove.
    """
    if not sdp.first.constraints:
        return
    is_faint = sdp.confusion(rough) < tolerances.CONIC_WARNING
    povms = []
    for block, povm in zip(sdp.blocks, rough):
        pairs = zip(povm.blocks(), within_kernels(block.states, block.all_supports(), is_faint))
        povms.append(Factors.from_blocks([rows @ dagger(basis) @ basis for rows, basis in pairs]))
    yield tuple(povms)


def _mixtures_on_the_equality(rough: Povms, sdp: BlockSDP) -> Iterator[Povms]:
    """Meet a single equality by mixing the POVM with a constant answer."""
    if [each.exact for each in sdp.first.constraints] != [True]:
        return
    (equality,) = sdp.first.constraints
    for pruned in prunings(rough):
        if any(len(povm.rows) < povm.dim for povm in pruned):
            continue
        povms = [povm.with_rows(polar(povm.rows)) for povm in pruned]
        for constants in map(sdp.always, (sdp.first.num_outcomes - 1, 0)):
            own, other = (equality.excess(sdp.confusion(each)) for each in (povms, constants))
            if (own < 0) != (other < 0):
                share = own / (own - other)
                pairs = zip(povms, constants)
                yield tuple(Factors.mixture([(1 - share, a), (share, b)]) for a, b in pairs)
