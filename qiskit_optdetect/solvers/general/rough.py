"""The two methods that take any `SDP`, and how they share the time.

The interior-point method needs about 20 steps whatever the problem, but each costs d⁶. A step of
the splitting method costs d³, and it needs from a hundred to many thousands. So it runs first, for
about as long as the other would take, unless that leaves it too few steps to succeed.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.general import ppt_form, splitting, standard_form, working_set
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution

_USUAL_STEPS = 300
_MAX_STEPS = 20_000
_MAX_SECONDS = 600

Method: TypeAlias = Callable[[list[SDP], float, Report], Iterator[Solution]]
"""Takes standardised blocks and the gap to reach. It yields nothing if it does not suit them."""


def solutions(
    sdp: BlockSDP, methods: Sequence[Method], aim: float, report: Report
) -> Iterator[Solution]:
    """Ever better solutions. Each has a nearly feasible POVM and a feasible dual point."""
    # The methods see the same numbers, however the gains are shifted or scaled.
    standard, offsets = zip(*(block.standardised() for block in sdp.blocks))
    for method in methods:
        for found in method(list(standard), aim / sdp.first.scale, report):
            duals = map(SDP.destandardised, sdp.blocks, found.duals, offsets)
            yield Solution(found.povms, sdp.repaired(list(duals)))


def for_few_members(method: Method) -> Method:
    """Let a `method` see only the members that decide a worst case."""

    def run(blocks: list[SDP], aim: float, report: Report) -> Iterator[Solution]:
        if not working_set.is_suitable(blocks[0]):
            return method(blocks, aim, report)
        return working_set.solutions(blocks, lambda few: method(few, aim, report), aim)

    return run


@for_few_members
def by_splitting(blocks: list[SDP], aim: float, report: Report) -> Iterator[Solution]:
    """The splitting method on one block, unless the interior-point method is quicker."""
    (sdp,), has_fallback = blocks, standard_form.is_affordable(blocks)
    step_cost = splitting.step_cost(sdp)
    steps = max(_USUAL_STEPS, min(_MAX_STEPS, int(_MAX_SECONDS / step_cost)))
    if has_fallback:
        steps = min(steps, int(standard_form.cost(sdp) / step_cost))
    if steps >= _USUAL_STEPS and splitting.fits(sdp):
        yield from splitting.solve(sdp, aim, steps, report, may_give_up=has_fallback)


@for_few_members
def by_interior_point(blocks: list[SDP], aim: float, report: Report) -> Iterator[Solution]:
    if not standard_form.is_affordable(blocks):
        return
    if ppt_form.is_suitable(blocks[0]):
        yield ppt_form.solve(blocks[0], aim / 20, report)
    else:
        yield standard_form.solve(blocks, aim / 20, report)
