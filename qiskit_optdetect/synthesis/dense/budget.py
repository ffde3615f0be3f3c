"""The best measurement within a number of gates, by optimising over the circuit itself.

Each bit pattern is read as the outcome that gains most from it, so the objective is a function of
the gates alone. Damped Newton steps with its exact Hessian climb it from several starts. See
"Circuits" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator

import numpy as np

from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, padded, qubits_for
from qiskit_optdetect.synthesis.coupling import Edges, among
from qiskit_optdetect.synthesis.forms import MAX_SEARCHED_QUBITS
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz, Derivatives, descend, in_turn

MAX_GATES = 64
_MAX_STEPS = 60
_NUDGE = 0.2  # Radians: enough to leave the old optimum, which is a saddle after one more gate.


class BudgetSearch:
    """The best circuits with 0, 1, 2, … gates.

    Each count starts from the one below and keeps it unless it finds better, so a larger budget
    is never worse. Ancillas cost gates, so each number of them has a search of its own.
    """

    def __init__(self, states: Factors, gains: Array, width: int, edges: Edges) -> None:
        """Maximise Σ gains[i, j] P(j|i), on at most `width` qubits that `edges` connect."""
        self._num_system = qubits_for(states.dim)
        self._kets = dagger(states.rows).astype(complex)
        # Gains of order 1 suit the damping and the stopping rule, whatever unit costs are in.
        spread = gains - gains.min(axis=1, keepdims=True)
        self._gains = (spread / spread.max(axis=1).sum().clip(tolerances.NEVER))[states.owners]
        self._widths = range(self._num_system, min(width, MAX_SEARCHED_QUBITS) + 1)
        self._edges = edges
        self._best_by_width: dict[int, tuple[Ansatz, float]] = {}
        self._best_by_count: list[tuple[Ansatz, float]] = []

    def best(self, budget: int) -> tuple[Ansatz, Array]:
        """The circuit and its table. The search stops at `MAX_GATES`, whatever the budget."""
        budget = min(budget, MAX_GATES)
        while len(self._best_by_count) <= budget:
            count = len(self._best_by_count)
            progress.say(f"searching circuits with {count} of {budget} gates", count / (budget + 1))
            self._add_a_gate()
        ansatz = self._best_by_count[budget][0]
        return ansatz, self._payoffs(ansatz).argmax(axis=1)

    def _add_a_gate(self) -> None:
        count = len(self._best_by_count)
        best = self._best_by_count[-1] if count else None
        for width in self._widths:
            fits = [descend(start, self._assess, _finished) for start in self._starts(width, count)]
            if fits:
                self._best_by_width[width] = found = min(fits, key=lambda fit: fit[1])
                if best is None or found[1] < best[1] - tolerances.BUDGET:
                    best = found
        assert best is not None
        self._best_by_count.append(best)

    def _starts(self, width: int, count: int) -> Iterator[Ansatz]:
        rng = np.random.default_rng([width, count])
        edges = among(self._edges, width)
        # More gates than a unitary has parameters for add nothing.
        useful = 4**width // 4 if edges else 0
        if not width - self._num_system <= count <= useful:
            return
        thorough = count <= 16
        random_starts = 4 if thorough else 1
        if width <= 3 or count <= 2:
            random_starts = 16
        for _ in range(random_starts):
            yield Ansatz.random(width, in_turn(edges, count, rng), rng)
        if width in self._best_by_width:
            below = self._best_by_width[width][0]
            # Grow it by the edges that have gone unused the longest.
            by_age = sorted(edges, key=lambda edge: (*below.edges[::-1], edge).index(edge))
            for edge in by_age[::-1][: 3 if thorough else 1]:
                grown = below.grown(edge)
                yield grown.moved(rng.normal(scale=_NUDGE, size=2 * len(grown.unitaries)))

    def _payoffs(self, ansatz: Ansatz) -> Array:
        """Patterns by outcomes: what reading a pattern as an outcome gains."""
        payoffs: Array = (
            np.abs(ansatz.unitary[:, : len(self._kets)] @ self._kets) ** 2 @ self._gains
        )
        return payoffs

    def _assess(self, ansatz: Ansatz) -> tuple[float, Derivatives]:
        payoffs = self._payoffs(ansatz)

        def derivatives() -> tuple[Array, Array]:
            unitary, generators = ansatz.unitary, ansatz.generators()
            kets = padded(self._kets, len(unitary))
            weights = self._gains[:, payoffs.argmax(axis=1)].T
            # The observable whose mean is the gain, applied to each ket and carried back.
            costates = dagger(unitary) @ (weights * (unitary @ kets))
            slopes = generators @ kets
            outputs = _flat(np.sqrt(weights) * (unitary @ slopes))
            # Second derivatives of U have the later gate's generator on the left.
            products = _flat(generators @ costates) @ _flat(slopes).T
            gate = np.arange(len(products)) // 2
            ordered = products * (1 + np.sign(gate[:, None] - gate)) / 2
            gradient = _flat(slopes) @ (1j * costates).ravel().view(float)
            return gradient, ordered + ordered.T - outputs @ outputs.T

        return -float(payoffs.max(axis=1).sum()), derivatives


def _finished(costs: list[float]) -> bool:
    settled = len(costs) > 2 and costs[-3] - costs[-1] < tolerances.BUDGET
    return settled or len(costs) > _MAX_STEPS


def _flat(stack: Array) -> Array:
    """One real row for each matrix, so that products of rows are Re Tr(A†B)."""
    return stack.reshape(len(stack), -1).view(float)
