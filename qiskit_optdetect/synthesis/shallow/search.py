"""The search for short circuits on many qubits.

The best circuit so far gets a new CZ where that promises most, at its start or at its end. Beside
it grow a ladder in each direction and a brick pattern, which undo how states are usually made.
Under constraints the circuits are compared at fixed prices, which are then set anew for the best.
See "Circuits" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar
from qiskit_optdetect.strategies.scoring import Form, Scoring
from qiskit_optdetect.synthesis.decoding import reading
from qiskit_optdetect.synthesis.decoding.reading import RoughNoise
from qiskit_optdetect.synthesis.gates import HADAMARD
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edge, Edges
from qiskit_optdetect.synthesis.shallow.ascent import Ascent
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz
from qiskit_optdetect.synthesis.variational.growth import GrowingSearch

# Each start takes a few steps, and the best one many more.
_BRIEF_STEPS, _LONG_STEPS = 30, 150
_PRICE_ROUNDS = 3
_NUDGE = 0.1  # Radians.
_THOROUGH_GATES = 16
_THOROUGH_AMPLITUDES = 2**14  # Of all kets together. With more, there are fewer starts and steps.


class ShallowSearch(GrowingSearch):
    def __init__(self, states: Factors, scoring: Scoring, edges: Edges, noise: RoughNoise) -> None:
        super().__init__(least_gain=tolerances.ROUGH_FIT)
        self._ascent, self._scoring, self._edges = Ascent(states, noise), scoring, edges
        width = self._ascent.width
        line = coupling.line_edges(width)
        ladder = line if set(line) <= set(edges) else edges
        self._patterns = [ladder, ladder[::-1], ladder[::2] + ladder[1::2]]
        self._is_heavy = states.rows.size > _THOROUGH_AMPLITUDES
        self._gains = scoring.gains.table
        if scoring.form is not Form.UNCONSTRAINED:
            # The solver's own prices are too high for a short circuit, which would never answer.
            self._gains = scoring.weights("success", np.full(len(states), 1 / len(states)))
        #: The latest circuit with each pattern, and last the best of all with that many gates.
        self._latest: list[Ansatz] = []

    def probabilities(self, ansatz: Ansatz) -> Array:
        return self._ascent.probabilities(ansatz)

    def _with_gates(self, count: int) -> Iterator[tuple[Ansatz, float]]:
        starts = self._starts(count, np.random.default_rng(count))
        ends = [self._climbed(start, _BRIEF_STEPS) for start in starts]
        leader, _ = max(ends, key=lambda end: end[1])
        if self._scoring.form is Form.UNCONSTRAINED:
            best, merit = self._climbed(leader, _LONG_STEPS)
        else:
            best, merit = self._priced(leader)
        patterned = [end[0] for end in ends[: len(self._patterns)]] if count else []
        self._latest = [*(patterned or [best] * len(self._patterns)), best]
        yield best, merit

    def _climbed(self, start: Ansatz, steps: int) -> tuple[Ansatz, float]:
        regrets = self._gains.max(axis=1, keepdims=True) - self._gains
        gains = -regrets / regrets.max(axis=1).sum().clip(tolerances.NEVER)
        return self._ascent.climbed(start, gains, steps // (1 + self._is_heavy))

    def _priced(self, ansatz: Ansatz) -> tuple[Ansatz, float]:
        """Set the prices for a circuit and climb at those prices, in turn."""
        found: list[tuple[Ansatz, float, Array]] = []
        for rounds_left in reversed(range(_PRICE_ROUNDS)):
            options, merit = reading.promising_gains(self._scoring, self.probabilities(ansatz))
            # A circuit overshoots towards its prices, so they move only half of the way.
            self._gains = (self._gains + options[-1]) / 2 if found or self._latest else options[-1]
            found.append((ansatz, merit, self._gains))
            if rounds_left:
                ansatz, _ = self._climbed(ansatz, 2 * _BRIEF_STEPS)
        ansatz, merit, self._gains = max(found, key=lambda each: each[1])
        return ansatz, merit

    def _starts(self, count: int, rng: np.random.Generator) -> Iterator[Ansatz]:
        width = self._ascent.width
        if not count:
            for gate in (np.eye(2), HADAMARD):
                yield Ansatz(width, np.zeros((0, 2), int), np.array([gate] * width)).nudged(
                    _NUDGE, rng
                )
            yield from (Ansatz.random(width, (), rng) for _ in range(2 if self._is_heavy else 24))
            return
        *patterned, best = self._latest
        for below, pattern in zip(patterned, self._patterns):
            yield below.grown(pattern[(count - 1) % len(pattern)]).nudged(_NUDGE, rng)
        tries = 1 if self._is_heavy or count > _THOROUGH_GATES else 2
        at_start, at_end = self._ascent.promising(best, self._gains, self._edges)
        yield from (best.grown(edge).nudged(_NUDGE, rng) for edge in at_end[:tries])
        yield from (_grown_at_start(best, edge, rng) for edge in at_start[:tries])


def _grown_at_start(ansatz: Ansatz, edge: Edge, rng: np.random.Generator) -> Ansatz:
    """The circuit after a further CZ, which acts in a random basis of its two qubits."""
    firsts, rest = ansatz.unitaries[: ansatz.width].copy(), ansatz.unitaries[ansatz.width :]
    bases = polar(rng.normal(size=(2, 2, 4)).view(complex))
    after = firsts[[*edge]] @ dagger(bases)
    firsts[[*edge]] = bases
    edges = np.vstack([edge, ansatz.edges])
    return Ansatz(ansatz.width, edges, np.concatenate([firsts, after, rest]))
