"""The entry point: state a problem and solve it."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import ArrayLike

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import real_number
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.conversion import StateLike
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.solvers import caveats
from qiskit_optdetect.solvers.blocks import solving as blocks
from qiskit_optdetect.solvers.progress import reporting
from qiskit_optdetect.solvers.request import Options
from qiskit_optdetect.solvers.two_parties import solving as two_parties
from qiskit_optdetect.strategies.names import as_strategy
from qiskit_optdetect.strategies.scoring import Strategy


class OptimalDiscrimination:
    """The problem of finding the best POVM for telling states apart.

    By default: maximise Σ p_i Tr(ρ_i Π_i) over Π_i ≥ 0 with Σ Π_i = 1.

    Args:
        states: An `Ensemble`, or states in any form that `Ensemble` takes.
        priors: The probability of each state. Equal by default, or the ensemble's own.
        labels: A name for each state.
        strategy: A criterion from `qiskit_optdetect.strategies`, or its name as in the
            command, such as ``"unambiguous"`` or ``"error-margin:0.05"``. Minimum error by default.
        normalize: Rescale states and priors that are not normalised.

    Raises:
        InvalidInputError: An argument is invalid. The message names the item and the remedy.

    Example:
        >>> problem = OptimalDiscrimination(["0", "+", "1"], priors=[0.1, 0.6, 0.3])
        >>> round(problem.solve().success_probability, 9)
        0.785410197
    """

    def __init__(
        self,
        states: Ensemble | Iterable[StateLike],
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        strategy: Strategy | str | None = None,
        normalize: bool = False,
    ) -> None:
        self._ensemble = Ensemble(states, priors, labels=labels, normalize=normalize)
        self._source = self._ensemble._source
        self._strategy = as_strategy(strategy, self._source.labels)
        self._scoring = self._strategy._for_solving(self._source)
        labels = self._source.labels
        uses_labels = self._scoring.has_users_gains or self._scoring.has_families
        if len(set(labels)) < len(labels) and not uses_labels:
            warn(
                f"The {len(labels)} states have only {len(set(labels))} different labels, but each "
                "state is an answer of its own. To tell the labels apart, as a classifier does, "
                "pass Ensemble(states, priors, labels=labels).merged(). For a measurement that is "
                "good for every state with a label, pass strategy=WorstCase()."
            )

    def __repr__(self) -> str:
        source = self._source
        name = type(self._strategy).__name__
        return f"<OptimalDiscrimination: {name}, {len(source)} states {source.space}>"

    @property
    def ensemble(self) -> Ensemble:
        """The validated states, priors and labels."""
        return self._ensemble

    def solve(
        self,
        solver: str = "auto",
        *,
        tol: float = tolerances.GAP,
        minimal: bool = False,
        progress: bool = False,
    ) -> DiscriminationResult:
        """Find the optimal measurement and prove that it is optimal.

        Args:
            solver: "auto", "native", or a CVXPY solver such as "CLARABEL", "SCS" or "MOSEK", in any
                letter case. "auto" and "native" are the same, and need no other solver.
            tol: The gap to reach, which is the distance between the certificate's two bounds. If it
                is missed, a warning gives the true gap. With `ppt`, or with constraints and a CVXPY
                solver, the default aim is 1e-7, and the warning comes above 1e-6.
            minimal: If several POVMs are optimal, look for one with few operators of low rank,
                which needs fewer ancillas. By default you get the most symmetric one.
            progress: Show a progress bar at once. Otherwise a terminal or a notebook gets one after
                3 seconds, unless the environment has OPTDETECT_PROGRESS=0.

        Raises:
            InvalidInputError: The solver is unknown or unsuitable, or the model is too large.
            OptDetectError: A CVXPY solver failed, for example for want of a licence.

        Example:
            >>> OptimalDiscrimination(["0", "1", "+", "-"]).solve(minimal=True).povm.ranks.count(0)
            2
        """
        if not isinstance(solver, str):
            raise InvalidInputError(f"solver is {solver!r}. Pass a name, such as 'auto'.")
        if real_number(tol, "tol", 0) == 0:
            raise InvalidInputError("tol is 0, which rounding rules out. Pass a positive gap.")
        if minimal and self._scoring.cones and not self._scoring.is_one_way:
            raise InvalidInputError("minimal=True cannot keep a POVM PPT. Solve without it.")
        with reporting(tol, progress) as report:
            options = Options(report, solver.upper(), tol, minimal)
            solve = blocks.solve if self._scoring.parties is None else two_parties.solve
            solved = solve(self._source, self._strategy, self._scoring, options)
            report(0, solved.gap)
        caveats.warn_of_gap(solved, tol)
        caveats.warn_of_supports(solved)
        return DiscriminationResult(solved)
