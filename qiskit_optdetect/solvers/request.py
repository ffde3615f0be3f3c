"""What every method of solving is handed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import Face
from qiskit_optdetect.solvers.solution import Solution


@dataclass(frozen=True)
class Options:
    """How the user wants a problem solved. See `OptimalDiscrimination.solve`."""

    report: Report
    #: "AUTO", "NATIVE", or the name of a CVXPY solver.
    solver: str = "AUTO"
    tol: float = tolerances.GAP
    minimal: bool = False

    @property
    def is_native(self) -> bool:
        return self.solver in ("AUTO", "NATIVE")


@dataclass(frozen=True)
class SolveRequest:
    sdp: BlockSDP
    options: Options
    #: A nearly feasible POVM and dual point from elsewhere, which may spare all the work.
    guess: Solution | None = None
    #: For each block, the optimal POVM of a similar problem, from which an ascent may start.
    starts: Sequence[Factors] = ()
    #: Whether it is one block of a larger problem.
    is_part: bool = False
    #: The face to which `sdp` has been narrowed.
    face: Face = field(default_factory=Face)

    @property
    def report(self) -> Report:
        return self.options.report

    @property
    def aim(self) -> float:
        """The gap to reach under constraints. Partial transposes and CVXPY allow fewer digits."""
        floor = self.sdp.first.least_gap if self.options.is_native else tolerances.CONIC_GAP
        return max(self.options.tol, floor) * self.sdp.first.scale


Solver: TypeAlias = Callable[[SolveRequest], Solution]
"""The whole table of methods, for a method that reduces its problem to simpler ones."""
