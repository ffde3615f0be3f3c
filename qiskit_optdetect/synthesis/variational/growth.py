"""The best circuits with 0, 1, 2, … gates, each grown from those before it.

There are two such searches, because neither serves for all sizes. `dense.budget` needs whole
unitaries, and is 40 times slower than `shallow.search` on 8 qubits. But its Newton steps find the
better circuits on 2 and 3 qubits, by up to 0.02 in the success, and it can use ancillas.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from qiskit_optdetect.core import progress
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz

MAX_SEARCHED_GATES = 64


class GrowingSearch(ABC):
    """A larger budget is never worse, because each count keeps the best of those below it."""

    def __init__(self, least_gain: float) -> None:
        self._least_gain = least_gain
        self._best_by_count: list[tuple[Ansatz, float]] = []

    def best(self, budget: int) -> Ansatz:
        found = self._best_by_count
        while len(found) <= budget:
            count = len(found)
            progress.say(f"searching circuits with {count} of {budget} gates", count / (budget + 1))
            best = found[-1] if found else None
            for each in self._with_gates(count):
                if best is None or each[1] > best[1] + self._least_gain:
                    best = each
            assert best is not None
            found.append(best)
        return found[budget][0]

    @abstractmethod
    def probabilities(self, ansatz: Ansatz) -> Array:
        """The chance of each pattern, as a row, for each state."""

    @abstractmethod
    def _with_gates(self, count: int) -> Iterator[tuple[Ansatz, float]]:
        """Circuits with exactly that many gates, and their merits."""
