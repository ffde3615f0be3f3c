"""The tomography counts of one state, and the estimates that follow from them.

A *setting* projects each qubit on H, V, D, A, R or L, which are the eigenstates +1 and −1 of Z, X
and Y. Its last letter is qubit 0. Setting k has n_k counts and the probability p_k. The settings
fall into groups that share one exposure, usually the bases, so that the counts should be
m_k = N p_k / Σ p, with the sums N and Σ p over the group.

The estimate of maximum likelihood has the least *deviance* 2 Σ n_k ln(n_k / m_k). It is found by
L-BFGS over the factor F of ρ = F†F, in which the problem stays well conditioned near a pure state.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part

LETTERS = "HVDARL"
MAX_QUBITS = 5
_KETS = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5
_MAX_STEPS = 3000


def number_of(setting: str) -> int:
    """A setting such as "HD" as a number in base 6."""
    return int(setting.translate(str.maketrans(LETTERS, "012345")), 6)


@cache
def born_rule(num_qubits: int) -> Array:
    """The matrix that takes a flattened ρ to the probability of each setting."""
    kets: Array = np.ones((1, 1))
    for _ in range(num_qubits):
        kets = np.kron(kets, _KETS)
    return (kets.conj()[:, :, None] * kets[:, None]).reshape(len(kets), -1)


def deviance(counts: Array, probabilities: Array) -> float:
    """The deviance of one group of counts."""
    expected = counts.sum() * probabilities.clip(tolerances.ERROR_FLOOR)
    return float(2 * scipy.special.rel_entr(counts, expected).sum())


@dataclass(frozen=True, eq=False)
class StateCounts:
    """How often each of some settings was seen. They have to determine the state."""

    num_qubits: int
    #: The `number_of` each setting, and its count.
    settings: Array
    counts: Array
    #: Whether they count single events, and are no rates, powers or shares.
    are_shots: bool
    #: Whether the estimate is the nearest state to the `linear` one, as `project=True` asks.
    is_projected: bool = False

    @cached_property
    def groups(self) -> Array:
        """Each setting's basis. If some basis lacks an outcome, all settings share one group."""
        digits = np.unravel_index(self.settings, (6,) * self.num_qubits)
        bases = np.ravel_multi_index(np.array(digits) // 2, (3,) * self.num_qubits)
        _, groups, sizes = np.unique(bases, return_inverse=True, return_counts=True)
        numbers: Array = groups * (sizes == 2**self.num_qubits).all()
        return numbers

    @cached_property
    def totals(self) -> Array:
        """For each setting, the counts of its whole group."""
        return self._group_sums(self.counts)

    def linear(self) -> Array:
        """The matrix that fits the frequencies best by least squares. It need not be positive."""
        rule, dim = born_rule(self.num_qubits)[self.settings], 2**self.num_qubits
        matrix = np.linalg.lstsq(rule, self.counts / self.totals)[0].reshape(dim, dim)
        trace = matrix.trace().real
        return hermitian_part(matrix / trace if trace > 0 else matrix)

    def estimate(self) -> Array:
        if not self.is_projected:
            return self._best_fit[0]
        values, vectors = np.linalg.eigh(self.linear())
        matrix: Array = (vectors * nearest_probabilities(values)) @ dagger(vectors)
        return matrix

    def redrawn(self, rng: np.random.Generator) -> "StateCounts":
        """Counts with the same totals, drawn from the estimate."""
        chances, counts = self._probabilities(self.estimate()).clip(0), np.zeros(len(self.counts))
        for group in np.unique(self.groups):
            own = self.groups == group
            counts[own] = rng.multinomial(
                int(self.totals[own][0]), chances[own] / chances[own].sum()
            )
        return replace(self, counts=counts)

    def excess(self, elements: Array, fresh: Array) -> float:
        """By how much the least deviance grows with the `fresh` counts of a POVM's `elements`."""
        return self._fit(elements, fresh)[1] - self._best_fit[1]

    @cached_property
    def _best_fit(self) -> tuple[Array, float]:
        dim = 2**self.num_qubits
        if self.num_qubits <= 2:  # There a state often reproduces the frequencies exactly.
            matrix = self.linear()
            chances = self._probabilities(matrix)
            misses = chances * self.totals - self.counts * self._group_sums(chances)
            is_exact = np.abs(misses / self.totals).max() <= tolerances.ROUNDING
            if is_exact and np.linalg.eigvalsh(matrix)[0] >= -tolerances.SPECTRUM:
                return matrix, 0.0
        return self._fit(np.zeros((0, dim, dim)), np.zeros(0))

    def _fit(self, elements: Array, fresh: Array) -> tuple[Array, float]:
        """The state that fits these counts and the `fresh` ones best, and its deviance."""
        dim, size = 2**self.num_qubits, len(self.counts)
        counts = np.append(self.counts, fresh)
        groups = np.append(self.groups, np.full(len(fresh), self.groups.max() + 1))
        totals, scale = np.bincount(groups, counts)[groups], counts.sum()
        born = elements.reshape(-1, dim**2).conj()

        def value_and_gradient(flat: Array) -> tuple[float, Array]:
            factor = flat.view(complex).reshape(dim, dim)
            state = dagger(factor) @ factor
            chances = np.append(self._probabilities(state), (born @ state.ravel()).real)
            chances = chances.clip(tolerances.ERROR_FLOOR)
            exposures = totals / np.bincount(groups, chances)[groups]
            # Each term of this form of the deviance is small, so that the sum keeps its digits.
            value = scipy.special.kl_div(counts, exposures * chances).sum()
            slopes = exposures - counts / chances
            operator = self._operator(slopes[:size]) + np.tensordot(slopes[size:], elements, 1)
            return value / scale, (2 * factor @ operator / scale).ravel().view(float)

        start = np.eye(dim, dtype=complex).ravel().view(float) / dim**0.5
        options = {"maxiter": _MAX_STEPS, "ftol": 0, "gtol": tolerances.NORMALISED}
        found = scipy.optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
        )
        _, roots, bras = np.linalg.svd(found.x.view(complex).reshape(dim, dim))
        weights = roots**2 * (roots**2 > tolerances.FITTED_ZERO * (roots**2).sum())
        return (dagger(bras) * weights / weights.sum()) @ bras, 2 * scale * float(found.fun)

    def _group_sums(self, values: Array) -> Array:
        return np.bincount(self.groups, values)[self.groups]

    @property
    def _halves(self) -> tuple[int, int]:
        """The Born rule is applied to each half of the qubits, which takes far smaller matrices."""
        return self.num_qubits - self.num_qubits // 2, self.num_qubits // 2

    def _probabilities(self, state: Array) -> Array:
        high, low = self._halves
        by_half = state.reshape(2 * (2**high, 2**low)).swapaxes(1, 2).reshape(4**high, -1)
        chances: Array = (born_rule(high) @ by_half @ born_rule(low).T).real.ravel()[self.settings]
        return chances

    def _operator(self, weights: Array) -> Array:
        """The sum of the settings' projectors, each times its weight."""
        high, low = self._halves
        table = np.bincount(self.settings, weights, 6**self.num_qubits).reshape(6**high, -1)
        by_half = (born_rule(high).T @ (table @ born_rule(low))).conj()
        blocks = by_half.reshape(2**high, 2**high, 2**low, 2**low).swapaxes(1, 2)
        return blocks.reshape(2**self.num_qubits, -1)

    def is_sound(self) -> bool:
        """Whether the fields fit together, as they may not in a damaged file."""
        if not (1 <= self.num_qubits <= MAX_QUBITS and self.settings.shape == self.counts.shape):
            return False
        return bool(
            len(self.counts) >= 4**self.num_qubits and self.counts.min() >= 0 < self.totals.min()
        )


def nearest_probabilities(values: Array) -> Array:
    """The probability distribution nearest to some ascending `values`.

    One constant is subtracted from all of them, and any that become negative are set to 0.
    """
    shifts = (np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)
    nearest: Array = np.maximum(values - shifts.max(), 0)
    return nearest
