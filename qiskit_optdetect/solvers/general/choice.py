"""The two methods that take any `SDP`, in the order that suits its size.

The interior-point method needs about 20 steps whatever the problem, but each costs d⁶. A step of
the splitting method costs d³, and it needs from a hundred to many thousands. So it runs first, for
about as long as the other would take, unless that leaves it too few steps to succeed.
"""

from collections.abc import Iterator

from qiskit_optdetect.solvers.general import ppt_form, splitting, standard_form
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution

_USUAL_STEPS = 300
_MAX_STEPS = 20_000
_MAX_SECONDS = 600


def _is_small(sdp: SDP) -> bool:
    """Whether the interior-point method is the quicker one."""
    return standard_form.is_affordable(sdp) and _steps_in_the_same_time(sdp) < _USUAL_STEPS


def rough_solutions(sdp: SDP, aim: float, report: Report) -> Iterator[Solution]:
    """Ever better solutions. Each has a nearly feasible POVM and a feasible dual point."""
    # The methods see the same numbers, however the gains are shifted or scaled.
    standard, offsets = sdp.standardised()
    for found in _in_turn(standard, aim / sdp.scale, report):
        yield Solution.of(found.povm, sdp.repaired(sdp.destandardised(found.dual, offsets)))


def _in_turn(sdp: SDP, aim: float, report: Report) -> Iterator[Solution]:
    has_fallback = standard_form.is_affordable(sdp)
    if not _is_small(sdp) and splitting.fits(sdp):
        steps = max(_USUAL_STEPS, min(_MAX_STEPS, int(_MAX_SECONDS / splitting.step_cost(sdp))))
        if has_fallback:
            steps = min(steps, _steps_in_the_same_time(sdp))
        yield from splitting.solve(sdp, aim, steps, report, may_give_up=has_fallback)
    if has_fallback:
        method = ppt_form if ppt_form.is_suitable(sdp) else standard_form
        yield method.solve(sdp, aim / 20, report)


def _steps_in_the_same_time(sdp: SDP) -> int:
    return int(standard_form.cost(sdp) / splitting.step_cost(sdp))
