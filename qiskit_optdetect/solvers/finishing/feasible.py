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


def sparsest_feasible(
    rough: Factors, dual: Dual, sdp: SDP, aim: float, operators: Factors | None = None
) -> Factors | None:
    """The one within `aim` of the bound of `dual`, or about as near as any. None if none is found.

    Directions that `rough` leaves uncovered are shared out among `operators`, if those are given.
    """
    bound = sdp.bound(dual)
    if bound < sdp.least_value - sdp.rounding:
        return None
    candidates = chain(_projections(rough, dual, sdp, operators), _last_resorts(rough, sdp))
    first = next(candidates, None)
    if first is None:
        return None
    return first_within(chain([first], candidates), lambda povm: bound - sdp.merit(povm), aim)


def _projections(
    rough: Factors, dual: Dual, sdp: SDP, operators: Factors | None
) -> Iterator[Factors]:
    # A small equality needs pieces that are light, but the heaviest of their outcome.
    has_equality = any(constraint.exact for constraint in sdp.constraints)
    has_holes = not rough.is_complete
    for pruned in prunings(rough, keep_each=has_equality):
        if operators is not None and has_holes:
            pruned = made_complete(pruned, operators)
        povm = projected(pruned, sdp, dual.multipliers / sdp.scale)
        if povm is not None:
            yield povm


def _last_resorts(rough: Factors, sdp: SDP) -> Iterator[Factors]:
    """Let the last outcome absorb what is off; or give one answer, at times or always."""
    count = len(rough)
    constants = (Factors.always(outcome, count, rough.dim) for outcome in reversed(range(count)))
    mended = map(sdp.mended, chain(prunings(rough), _without_faint_entries(rough, sdp)))
    for povm in chain(mended, _mixtures_on_the_equality(rough, sdp), constants):
        if not sdp.primal_fault(povm):
            yield povm


def _without_faint_entries(rough: Factors, sdp: SDP) -> Iterator[Factors]:
    """Make exact the zeros of the confusion matrix that no linear argument has proved."""
    if not sdp.constraints:
        return
    is_faint = sdp.states.overlaps(rough) < tolerances.CONIC_WARNING
    pairs = zip(rough.blocks(), within_kernels(sdp.states, sdp.all_supports(), is_faint))
    yield Factors.from_blocks([block @ dagger(support) @ support for block, support in pairs])


def _mixtures_on_the_equality(rough: Factors, sdp: SDP) -> Iterator[Factors]:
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
