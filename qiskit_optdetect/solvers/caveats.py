"""Warnings about a solved problem that is weaker, or more fragile, than it looks."""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import row_weights
from qiskit_optdetect.exceptions import warn
from qiskit_optdetect.solvers.channels.methods import ChannelProblem
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.scoring import Form


def warn_of_gap(solved: Solved, tol: float) -> None:
    """Warn if the gap is larger than `tol` allows, on the scale of the objective."""
    scoring, gap = solved.scoring, solved.gap
    if scoring.is_one_way:  # Its gap is expected, and is printed.
        return
    allowed = tol
    is_rough = scoring.least_gap > tolerances.GAP or solved.solution.solver != "native"
    if is_rough and scoring.form is not Form.UNCONSTRAINED and tol >= tolerances.GAP:
        allowed = max(tol, tolerances.CONIC_WARNING)
    hides_the_answer = not solved.is_resolved and gap > allowed * solved.significant_range
    if gap > allowed * max(1, scoring.scale) or hides_the_answer:
        warn(
            f"The certified gap is {gap:.2g}, above tol={tol:g}. The POVM is valid and within "
            "that gap of the optimum."
        )


def warn_of_stored_gap(solved: Solved | SolvedChannels, name: str) -> None:
    """Warn if a result that was loaded is further from its bound than any default allows."""
    if isinstance(solved, Solved):
        scoring = solved.scoring
        allowed = np.inf if scoring.is_one_way else tolerances.CONIC_WARNING
    else:
        scoring = solved.detector.scoring
        allowed = tolerances.COMB_GAP if solved.reference_limit is None else np.inf
    if solved.gap > allowed * max(1, scoring.scale):
        warn(
            f"{name} has the certified gap {solved.gap:.2g}. Its measurement is valid, but may be "
            "that far from the optimum. Solve again, unless a large tol was meant."
        )


def warn_of_supports(solved: Solved) -> None:
    """Warn if a tiny eigenvalue decided the supports, or if they leave no room for any answer."""
    source, supports = solved.source, solved.scoring.supports
    if supports is None:
        return
    parts, has_full_rank = solved.problem.sdp.all_states, solved.problem.blocks.has_full_rank
    doubt = None if source.rank_tol else supports.doubt(parts, has_full_rank, source.noise)
    if doubt:
        warn(
            f"This criterion depends on which directions the states leave empty, and that was "
            f"decided by {doubt}. The result can change completely with it. Say which eigenvalues "
            "are noise with Ensemble(..., rank_tol=...)."
        )
    if solved.scoring.why_inconclusive and _never_answers(solved):
        single, count = source.space.single_copy(source.states)
        of_one_copy = parts if count == 1 else [single]
        least = min(row_weights(states.orthogonalised().rows).min() for states in of_one_copy)
        hint = ""
        if least <= tolerances.REPAIRABLE:
            hint = (
                f" If the eigenvalue {least:.2g} is noise, drop it with "
                "Ensemble(..., rank_tol=...)."
            )
        warn(f"The measurement is always inconclusive: {solved.scoring.why_inconclusive}{hint}")


def _never_answers(solved: Solved) -> bool:
    """Whether a conclusive answer is really impossible, and not merely rarer than the gap."""
    if solved.probability("inconclusive") < 1 - tolerances.ROUNDING:
        return False
    if solved.scoring.form is Form.CONIC:
        return solved.dual_bound <= tolerances.CONIC_WARNING
    return not any(
        len(rows) for sdp in solved.problem.sdp.blocks for rows in sdp.all_supports()[:-1]
    )


def warn_of_channels(problem: ChannelProblem, solved: SolvedChannels) -> None:
    """Warn of a missed gap, doubtful supports, or an experiment that can never answer."""
    detector, scoring, channels = solved.detector, problem.scoring, problem.channels
    # With a limited reference, a gap to the unrestricted optimum is expected, and is printed.
    if problem.reference_limit is None and solved.gap > problem.aim * max(1, scoring.scale):
        warn(
            f"The certified gap is {solved.gap:.2g}, above {problem.aim:g}. The probe and the "
            "measurement are valid, and within that gap of the optimum."
        )
    if scoring.supports is None:
        return
    # The best probe may be faint on purpose, so only the channels themselves raise a doubt.
    states = replace(channels, uses=1, adaptive=False).choi()
    if problem.probe is not None:
        states = detector.states_on_span
    doubt = scoring.supports.doubt([states], None, np.zeros(len(channels)))
    if doubt:
        warn(
            "This criterion depends on which outputs are exactly impossible, and that was decided "
            f"by {doubt.replace('states', 'channels')}. The result can change completely with it. "
            "If that is noise, pass exact Kraus operators, or use ErrorMargin."
        )
    if scoring.why_inconclusive and solved.dual_bound < problem.aim:
        warn(
            "The measurement is always inconclusive: whatever one channel can give, so can the "
            "others. Try ErrorMargin, or more uses."
        )
