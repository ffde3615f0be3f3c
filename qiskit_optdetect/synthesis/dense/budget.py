"""The best measurement within a number of gates, by optimising over the circuit itself.

Each bit pattern is read as the outcome that gains most from it, so the objective is a function of
the gates alone. Damped Newton steps with its exact Hessian climb it from several starts. See
"Circuits" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, padded, qubits_for
from qiskit_optdetect.synthesis.layout.coupling import Edges, among
from qiskit_optdetect.synthesis.representations import MAX_SEARCHED_QUBITS
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz, in_turn
from qiskit_optdetect.synthesis.variational.descent import Derivatives, descend
from qiskit_optdetect.synthesis.variational.growth import GrowingSearch

_MAX_STEPS = 60
_LEADERS = 3
_NUDGE = 0.2  # Radians.


class BudgetSearch(GrowingSearch):
    """Ancillas cost gates, so each number of them has a search of its own."""

    def __init__(self, states: Factors, gains: Array, width: int, edges: Edges) -> None:
        """Prepare a search that maximises Σ gains[i, j] P(j|i)."""
        super().__init__(least_gain=tolerances.BUDGET)
        self._num_system = qubits_for(states.dim)
        self._kets = dagger(states.rows).astype(complex)
        #: Kets by states: which state each is a part of.
        self._owners = np.eye(len(states))[states.owners]
        self._gains = self._for_kets(gains)
        self._widths = range(self._num_system, min(width, MAX_SEARCHED_QUBITS) + 1)
        self._edges = edges
        self._best_by_width: dict[int, Ansatz] = {}

    def probabilities(self, ansatz: Ansatz) -> Array:
        return self._intensities(ansatz) @ self._owners

    def _with_gates(self, count: int) -> Iterator[tuple[Ansatz, float]]:
        for width in self._widths:
            starts = list(self._starts(width, count))
            if starts:
                ansatz, cost = self._best_from(starts)
                self._best_by_width[width] = ansatz
                yield ansatz, -cost

    def _best_from(self, starts: list[Ansatz]) -> tuple[Ansatz, float]:
        """The best circuit that any of the `starts` leads to, and its cost."""
        gains = np.array([self._gains] * len(starts))
        assess = partial(self._assess, gains, np.eye(2 ** starts[0].width), None)
        # Most steps are spent on the last digits, so only the best few starts are followed to the
        # end.
        rough = descend(starts, assess, partial(finished, gain=tolerances.ROUGH_FIT))
        leaders = [ansatz for ansatz, _ in sorted(rough, key=lambda fit: fit[1])[:_LEADERS]]
        return min(descend(leaders, assess, finished), key=lambda fit: fit[1])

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
            below = self._best_by_width[width]
            # Grow it by the edges that have gone unused the longest.
            newest_first = [tuple(edge) for edge in below.edges[::-1].tolist()]
            by_age = sorted(edges, key=lambda edge: [*newest_first, edge].index(edge))
            for edge in by_age[::-1][: 3 if thorough else 1]:
                yield below.grown(edge).nudged(_NUDGE, rng)

    def _for_kets(self, gains: Array) -> Array:
        """The `gains` of each ket's state, scaled to the size 1 that the damping is made for."""
        spread = gains - gains.min(axis=1, keepdims=True)
        scaled: Array = self._owners @ spread / spread.max(axis=1).sum().clip(tolerances.NEVER)
        return scaled

    def _intensities(self, ansatz: Ansatz) -> Array:
        """The chance of each pattern, as a row, for each ket."""
        intensities: Array = np.abs(ansatz.unitary[..., : len(self._kets)] @ self._kets) ** 2
        return intensities

    def _assess(
        self, gains: Array, blur: Array, tables: Array | None, batch: Ansatz, starts: Array
    ) -> tuple[Array, Derivatives]:
        """The cost of each circuit, which is its gain with a minus sign, and its derivatives.

        Args:
            gains: For each start, what each answer is worth for each ket.
            blur: The chance of each pattern, as a row, when the ideal circuit gives each.
            tables: For each start, the answer to each pattern. If None, the one that gains most.
        """
        payoffs = blur @ self._intensities(batch) @ gains[starts]
        answers = payoffs.argmax(axis=2) if tables is None else tables[starts]
        is_answer = np.eye(payoffs.shape[2])[answers]

        def derivatives(which: Array) -> tuple[Array, Array]:
            part = batch[which]
            unitary, kets = part.unitary, padded(self._kets, len(blur))
            weights = blur.T @ is_answer[which] @ gains[starts[which]].swapaxes(1, 2)
            # The observable whose mean is the gain, applied to each ket and carried back.
            costates = dagger(unitary) @ (weights * (unitary @ kets))
            slopes, coslopes = part.generated(kets.T), part.generated(costates.swapaxes(1, 2))
            outputs = slopes.reshape(len(slopes), -1, len(blur)) @ unitary.swapaxes(1, 2)
            outputs = outputs.reshape(slopes.shape)
            outputs *= np.sqrt(weights.swapaxes(1, 2))[:, None]
            # Second derivatives of U have the later gate's generator on the left.
            products = _inner_products(coslopes, slopes)
            gate = np.arange(products.shape[1]) // 2
            ordered = products * ((1 + np.sign(gate[:, None] - gate)) / 2)
            gradients = _inner_products(slopes, 1j * costates.swapaxes(1, 2)[:, None])[..., 0]
            return gradients, ordered + ordered.swapaxes(1, 2) - _inner_products(outputs, outputs)

        return -(payoffs * is_answer).sum(axis=(1, 2)), derivatives


def finished(costs: list[float], gain: float = tolerances.BUDGET) -> bool:
    """Whether two steps have lowered the `costs` by less than `gain`, or there were too many."""
    settled = len(costs) > 2 and costs[-3] - costs[-1] < gain
    return settled or len(costs) > _MAX_STEPS


def _inner_products(first: Array, second: Array) -> Array:
    """For each circuit, Re Tr(A†B) for every matrix A in `first` and every B in `second`."""
    left, right = (
        np.ascontiguousarray(each).reshape(*each.shape[:2], -1).view(float)
        for each in (first, second)
    )
    products: Array = left @ right.swapaxes(1, 2)
    return products
