"""The sparsest POVM near a solver's rough one that meets every constraint exactly."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import dagger, polar
from qiskit_optdetect.solvers.finishing.projection import projected
from qiskit_optdetect.solvers.finishing.pruning import first_within, made_complete, prunings
from qiskit_optdetect.solvers.implied_zeros import within_kernels
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution


def sparsest_feasible(
    rough: Solution, sdp: SDP, aim: float, operators: Factors | None = None
) -> Solution:
    """Make a POVM exactly feasible. The result has no POVM if that fails.

    Args:
        rough: A nearly feasible POVM, and a feasible dual point.
        sdp: The problem.
        aim: The gap to keep. Light pieces are dropped for as long as the gap stays within it.
        operators: If given, a direction that no piece covers goes to the outcome whose operator
            gains most from it.
    """
    povm, dual = rough.povm, rough.dual
    bound = sdp.bound(dual)
    if bound < sdp.least_value - sdp.rounding:  # The dual point proves the problem infeasible.
        return rough._replace(povms=())
    candidates = chain(_projections(povm, dual, sdp, operators), _last_resorts(povm, sdp))
    found = first_within(candidates, dual, lambda each: bound - sdp.merit(each), aim)
    return found._replace(solver=rough.solver)


def _projections(
    rough: Factors, dual: Dual, sdp: SDP, operators: Factors | None
) -> Iterator[Factors]:
    """Feasible POVMs near a rough one, from the one with the fewest pieces on.

    Args:
        rough: Rows that are nearly a feasible POVM.
        dual: Its multipliers say which constraints should hold with equality.
        sdp: The problem.
        operators: If given, they decide which outcome gets a direction that no piece covers.
    """
    # An equality with a small bound needs a light piece, so each outcome's heaviest piece is
    # spared.
    has_equality = any(constraint.exact for constraint in sdp.constraints)
    has_holes = not rough.is_complete
    for pruned in prunings(rough, keep_each=has_equality):
        if operators is not None and has_holes:
            pruned = made_complete(pruned, operators)
        povm = projected(pruned, sdp, dual.prices.multipliers / sdp.scale)
        if povm is not None:
            yield povm


def _last_resorts(rough: Factors, sdp: SDP) -> Iterator[Factors]:
    """Feasible POVMs for the case that Newton's method finds none.

    First the last outcome absorbs the error. Then a constant answer is mixed in, and last it is
    always given.
    """
    count = len(rough)
    constants = (Factors.always(outcome, count, rough.dim) for outcome in reversed(range(count)))
    mended = map(sdp.mended, chain(prunings(rough), _without_faint_entries(rough, sdp)))
    for povm in chain(mended, _mixtures_on_the_equality(rough, sdp), constants):
        if not sdp.primal_fault(povm):
            yield povm


def _without_faint_entries(rough: Factors, sdp: SDP) -> Iterator[Factors]:
    """The POVM with its nearly zero probabilities made exactly zero.

    The constraints may force such zeros in a way that `implied_zeros` cannot prove.
    """
    if not sdp.constraints:
        return
    is_faint = sdp.states.overlaps(rough) < tolerances.CONIC_WARNING
    pairs = zip(rough.blocks(), within_kernels(sdp.states, sdp.all_supports(), is_faint))
    yield Factors.from_blocks([block @ dagger(support) @ support for block, support in pairs])


def _mixtures_on_the_equality(rough: Factors, sdp: SDP) -> Iterator[Factors]:
    """Meet a single equality by mixing the POVM with a constant answer."""
    if len(sdp.constraints) != 1 or not sdp.constraints[0].exact:
        return
    (equality,) = sdp.constraints

    def excess(povm: Factors) -> float:
        return equality.excess(sdp.states.overlaps(povm))

    for pruned in prunings(rough):
        if len(pruned.rows) < rough.dim:
            continue
        povm = pruned.with_rows(polar(pruned.rows))
        for outcome in (len(rough) - 1, 0):
            constant = Factors.always(outcome, len(rough), rough.dim)
            own, other = excess(povm), excess(constant)
            if (own < 0) != (other < 0):
                share = own / (own - other)
                kept = povm.with_rows(np.sqrt(1 - share) * povm.rows)
                yield kept.extended(np.sqrt(share) * constant.rows, constant.owners)
