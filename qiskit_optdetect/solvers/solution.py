"""The one record for a solver's answer, and the rule by which the best of several is kept.

Any feasible answer is a lower bound on the optimum, and any feasible dual point is an upper bound.
The two need not come from the same method, so the best of each is kept separately.
"""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.strategies.objective import Prices

Povms: TypeAlias = tuple[Factors, ...]
"""A POVM for each block."""
AnswerT = TypeVar("AnswerT")
ProofT = TypeVar("ProofT")


class Solution(NamedTuple):
    """A POVM and a dual point for each block of a problem. Most problems have only one block.

    Each function that returns one says whether its parts are exactly feasible, or only nearly.
    """

    #: Empty if the method has found a bound, but no feasible POVM.
    povms: Povms
    #: Each block has its own operator X. The prices and the face are the same in all blocks.
    duals: tuple[Dual, ...]
    #: "native", or the name of the CVXPY solver that found the POVM.
    solver: str = "native"
    #: The bound minus the POVM's value. It is infinite if the method has not computed it.
    gap: float = np.inf

    @classmethod
    def of(cls, povm: Factors, dual: Dual, gap: float = np.inf) -> "Solution":
        """The solution of a problem that has one block."""
        return cls((povm,), (dual,), gap=gap)

    @property
    def povm(self) -> Factors:
        (povm,) = self.povms
        return povm

    @property
    def dual(self) -> Dual:
        (dual,) = self.duals
        return dual

    @property
    def prices(self) -> Prices:
        return self.duals[0].prices


class BestSoFar(Generic[AnswerT, ProofT]):
    """The answer with the highest value, and the proof with the lowest bound, of all that came."""

    def __init__(self) -> None:
        self.answer: AnswerT | None = None
        self.proof: ProofT | None = None
        self.value, self.bound = -np.inf, np.inf

    @property
    def gap(self) -> float:
        return self.bound - self.value

    def add_answer(self, answer: AnswerT, value: float) -> None:
        if self.answer is None or value > self.value:
            self.answer, self.value = answer, value

    def add_proof(self, proof: ProofT, bound: float) -> None:
        if self.proof is None or bound < self.bound:
            self.proof, self.bound = proof, bound


def best_solution(
    solutions: Iterable[Solution],
    value: Callable[[Povms], float],
    bound: Callable[[Solution], float],
    aim: float,
) -> Solution | None:
    """The best POVM together with the best dual point; None if there are no `solutions`.

    They are feasible, and no further one is asked for once the gap is within the `aim`.
    """
    best = BestSoFar[Solution, Solution]()
    for solution in solutions:
        proved = bound(solution)
        best.add_proof(solution, proved)
        if solution.povms:
            has_gap = np.isfinite(solution.gap)
            best.add_answer(solution, proved - solution.gap if has_gap else value(solution.povms))
        if best.gap <= aim:
            break
    if best.proof is None:
        return None
    return (best.answer or best.proof)._replace(duals=best.proof.duals, gap=best.gap)
