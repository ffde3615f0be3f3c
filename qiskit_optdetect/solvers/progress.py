"""Tell the user how the gap is closing: through `logging`, and on the display of progress."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qiskit_optdetect.core import progress

Report = Callable[[int, float], None]
"""Called with the number of steps since the last call, and the gap."""

_LOGGER = logging.getLogger("qiskit_optdetect")


@contextmanager
def reporting(tol: float, at_once: bool) -> Iterator[Report]:
    """A callback for the solvers. The bar counts the digits of the gap, from 1 down to `tol`."""
    digits = max(1.0, -math.log10(tol))
    steps, share = 0, 0.0

    def report(new_steps: int, gap: float) -> None:
        nonlocal steps, share
        steps += new_steps
        _LOGGER.debug("step %d: gap %.3e", steps, gap)
        share = 1 if gap <= tol else min(1, max(share, -math.log10(gap) / digits))
        progress.say(f"step {steps}, gap {gap:.1e}", share)

    with progress.task("closing the gap", at_once=at_once):
        yield report
