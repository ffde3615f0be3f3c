"""Run the interior-point method on any standardised problem, and say what that costs."""

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import COMPLEX_BYTES, fits_in_memory
from qiskit_optdetect.solvers.general.interior_point import InteriorPoint, follow_central_path
from qiskit_optdetect.solvers.general.linear_form import LinearForm, PPTForm
from qiskit_optdetect.solvers.general.shared_form import SharedForm
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution

_MAX_DIM = 72
_MAX_BYTES = 2**31


def is_affordable(blocks: list[SDP]) -> bool:
    """Whether a run takes at most about a minute and two gigabytes."""
    sdp, dims = blocks[0], [block.states.dim for block in blocks]
    per_outcome = 24 + 3 * (len(sdp.constraints) + len(sdp.gains))
    per_outcome += 2 * dims[0] ** 2 * len(sdp.cones)
    operators = COMPLEX_BYTES * per_outcome * sdp.num_outcomes * sum(dim**2 for dim in dims)
    # Each block keeps its real linear system, and building one takes three times as much again.
    size = operators + 8 * sum(dim**4 for dim in dims) + 24 * max(dims) ** 4
    table = 32 * len(sdp.states) * sdp.num_outcomes  # Of the gains.
    return max(dims) <= _MAX_DIM and size <= _MAX_BYTES and fits_in_memory(max(size, table))


def cost(sdp: SDP) -> float:
    """About the seconds of a run on one core. Only ratios of such costs decide anything."""
    dim, count = sdp.states.dim, sdp.num_outcomes
    linear_system = 2e-8 * dim**4 + 1.5e-11 * dim**6
    if sdp.cones:  # Without supports, `ppt_form` takes a third of the time.
        linear_system *= (2 if sdp.supports is None else 6) * count
    blocks = count * (1e-6 * dim**2 + 1e-9 * dim**3 * (4 + len(sdp.constraints)))
    return 15 * (4e-4 + linear_system + blocks)


def solve(blocks: list[SDP], tol: float, report: Report) -> Solution:
    """Rows that are nearly a feasible POVM, and a dual point that is feasible but for rounding."""
    sdp = blocks[0]
    form = SharedForm(blocks) if blocks[1:] else PPTForm(sdp) if sdp.cones else LinearForm(sdp)
    # The first POVM guesses at random.
    share = sdp.normalisation.centre / sdp.num_outcomes
    roots = [np.zeros_like(cost) + np.eye(cost.shape[1]) * np.sqrt(share) for cost in form.costs]
    floor = sdp.gains.least_value - tolerances.CONIC_WARNING
    start = InteriorPoint(roots, form.start())
    return form.solution(follow_central_path(form, start, tol, report, floor))
