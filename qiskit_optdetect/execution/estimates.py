"""Test a lab's counts against a prediction from states that were themselves estimated.

The question is whether any states explain both their tomography counts and the fresh counts. If
some do, the best joint fit has a deviance that exceeds that of the tomography alone by a χ²
variable, with a degree of freedom for each outcome of each state but one.

The POVM was fitted to the noise of the estimates, which raises that excess, and more so in many
dimensions. So the whole procedure is simulated a few times, and the excess is scaled down by as
much as its mean came out too high. This is Bartlett's correction.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.tally import Prediction
from qiskit_optdetect.model.state_counts import deviance
from qiskit_optdetect.solvers.blocks import solving
from qiskit_optdetect.solvers.request import Options
from qiskit_optdetect.solvers.solved import Solved

_DOUBTFUL = 0.05  # A higher p-value is not corrected, for that could only raise it.
# The simulations for each dimension. A large bias shows in very few.
_SIMULATIONS = {2: 16, 4: 8, 8: 4, 16: 2, 32: 2}


def prediction(solved: Solved, counts: Array) -> Prediction:
    """What a lab's `counts` are held to."""
    source = solved.source
    if not source.is_estimate:
        return Prediction(solved.confusion, assumption="no noise")
    if not source.has_shots:
        assumption = "no noise and exact states, as the scatter of these estimates is not known"
        return Prediction(solved.confusion, assumption=assumption)
    assumption = "no noise but the scatter of the estimated states"
    joint = p_value(solved, counts)
    return Prediction(solved.confusion, assumption=assumption, joint_p_value=joint)


def p_value(solved: Solved, counts: Array) -> float:
    """How likely counts that fit this badly are, if the lab has built the POVM."""
    excess, freedom = _excess(solved, counts)
    uncorrected = float(scipy.special.chdtrc(freedom, excess))
    if uncorrected > _DOUBTFUL:
        return uncorrected
    rng, ratios = np.random.default_rng(counts.ravel()), []
    for _ in range(_SIMULATIONS[solved.source.space.dim]):
        with suppress(InvalidInputError):  # The constraints may be infeasible for other estimates.
            ratios.append(np.divide(*_simulated_excess(solved, counts.sum(axis=1), rng)))
    return float(scipy.special.chdtrc(freedom, excess / max(1.0, float(np.mean(ratios or 1)))))


def _simulated_excess(solved: Solved, shots: Array, rng: np.random.Generator) -> tuple[float, int]:
    """The `_excess` of an experiment in which the estimates are the true states."""
    source = solved.source.resampled(rng)
    # Two parties have no quick solver, and their bias is no larger than that of the plain optimum.
    scoring = solved.strategy._for_solving(source)
    scoring = scoring if scoring.parties is None else replace(scoring, parties=None, cones=())
    again = solving.solve(source, solved.strategy, scoring, Options(lambda *_: None))
    chances = again.measurement.probabilities(solved.source.states, source.space).clip(0)
    return _excess(again, rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True)))


def _excess(solved: Solved, counts: Array) -> tuple[float, int]:
    """The deviance that the fresh `counts` add to the best fit, and its degrees of freedom."""
    elements = solved.measurement.on_whole_space("The POVM").dense()
    excess = 0.0
    for known, row, predicted in zip(solved.source.counts, counts, solved.confusion):
        excess += deviance(row, predicted) if known is None else known.excess(elements, row)
    used = int(np.count_nonzero(elements.any(axis=(1, 2))))
    return max(excess, 0), len(counts) * max(used - 1, 1)
