"""The axis along which to read each qubit of product states.

A qubit with the Bloch vector r, read along the axis a, gives 1 with the chance c = (1 − a·r)/2,
before any readout error. The answer is the outcome of least expected regret, so the *risk*
R = E[regret] depends on the axes alone. Its derivative by the chance of a group of n bits with k
ones is E[regret · (k − n c)] / (c (1 − c)). Adam's method follows that downhill, because it copes
with gradients that are drawn at random. See "Reading each qubit alone" in
docs/explanation/mathematics.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core import independent_bits, tolerances
from qiskit_optdetect.core.independent_bits import Groups, Terms
from qiskit_optdetect.core.linalg import Array, unit_rows

# The most terms of the risk that one step sums. If there are more, this many are drawn.
_TERMS = 4096
_JUDGING_TERMS = 2**17
_STEPS = 150
_LEAST_STEPS = 20
_WORK = 4e8  # Terms times groups and states, over all steps and starts: a few seconds.
_MAX_STARTS = 6
_STEP_LENGTHS = (0.15, 0.003)  # Radians, at first and at last.
# The decay rates of Adam's running means of the gradient and of its square.
_MEMORIES = (0.8, 0.95)
_MAX_AXES = 3  # For the copies of one qubit: as many as a Bloch vector has components.
_FEW_QUBITS = 12  # Up to here every qubit may have an axis of its own, copy or not.


def best_axes(bloch: Array, gains: Array, flips: Array, effort: float = 1.0) -> Array:
    """A unit vector for each qubit.

    Args:
        bloch: The Bloch vectors, as qubits by states by 3.
        gains: What each answer is worth, priors included, as states by outcomes.
        flips: The chance that 0 is read as 1, and 1 as 0, as qubits by 2.
        effort: The share of the usual work to spend. With 0, the axes are only a first guess.
    """
    regrets = independent_bits.regrets_of(gains)
    regrets = regrets / regrets.max().clip(tolerances.NEVER)
    rng = np.random.default_rng(0)
    groupings = list(_groupings(bloch))
    best_risk, best = np.inf, np.empty(0)
    for groups, ranks in groupings:
        search = _AxisSearch.of(bloch, flips, regrets, groups)
        step_work = min(_TERMS, search.num_terms) * (len(ranks) + 4 * len(gains))
        total_steps = int(effort * min(_WORK / len(groupings) / step_work, _STEPS * _MAX_STARTS))
        for axes in _candidates(search, ranks, total_steps, rng):
            risk = search.risk(axes)
            if risk < best_risk - tolerances.BUDGET:
                best_risk, best = risk, axes[groups]
    return best


def _groupings(bloch: Array) -> Iterator[tuple[Array, Array]]:
    """Ways in which qubits that are copies of each other can share their axes.

    Copies are read along one, two or three axes in turn. Each way is given as the group of each
    qubit, and for each group its place in that turn.
    """
    _, kinds = independent_bits.alike(bloch)
    order = np.argsort(kinds, kind="stable")
    copy_numbers = np.empty_like(kinds)
    copy_numbers[order] = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    most_copies = int(copy_numbers.max()) + 1
    counts = set(range(1, min(most_copies, _MAX_AXES) + 1))
    if len(bloch) <= _FEW_QUBITS:
        counts.add(most_copies)
    for count in sorted(counts):
        keys, groups = np.unique(kinds * count + copy_numbers % count, return_inverse=True)
        yield groups, keys % count


def _candidates(
    search: "_AxisSearch", ranks: Array, total_steps: int, rng: np.random.Generator
) -> Iterator[Array]:
    """The principal axes of those `ranks`, and the axes that the descent reaches from near them."""
    main = search.main_axes(ranks)
    yield main
    if total_steps < _LEAST_STEPS:
        return
    steps = min(total_steps, _STEPS)
    for start in range(total_steps // steps):
        # Even the first start is moved, for symmetric states make the main axes a saddle.
        spread = 0.05 if start == 0 else 0.3 * start
        yield search.descend(unit_rows(main + spread * rng.normal(size=main.shape)), steps, rng)


@dataclass(frozen=True)
class _AxisSearch:
    """The risk as a function of one axis for each group of qubits."""

    #: Groups by states by 3.
    bloch: Array
    #: Groups by 2.
    flips: Array
    sizes: Array
    regrets: Array

    @classmethod
    def of(cls, bloch: Array, flips: Array, regrets: Array, groups: Array) -> "_AxisSearch":
        _, members, sizes = np.unique(groups, return_index=True, return_counts=True)
        mean_flips = np.stack([np.bincount(groups, column) / sizes for column in flips.T], axis=1)
        return cls(bloch[members], mean_flips, sizes, regrets)

    @property
    def num_terms(self) -> int:
        return Groups(np.full(self.bloch.shape[:2], 0.5), self.sizes).num_terms

    def main_axes(self, ranks: Array) -> Array:
        """For each group, the direction in which its vectors spread most, or second most, …"""
        weights = shares_of_states(self.regrets)
        centred = self.bloch - (weights @ self.bloch)[:, None]
        _, directions = np.linalg.eigh(centred.swapaxes(1, 2) * weights @ centred)
        return directions[np.arange(len(ranks)), :, 2 - ranks % 3]

    def risk(self, axes: Array) -> float:
        """The risk of those axes. If it is drawn, all axes get the same random numbers."""
        most = min(_JUDGING_TERMS, int(_WORK / 20 / (len(axes) + len(self.regrets))))
        terms = self._terms(self._groups(axes), max(most, _TERMS), np.random.default_rng(1))
        return float((terms.probabilities @ self.regrets).min(axis=1).sum())

    def descend(self, axes: Array, steps: int, rng: np.random.Generator) -> Array:
        momentum, power = np.zeros_like(axes), np.zeros((len(axes), 1))
        keep_gradient, keep_square = _MEMORIES
        for step, length in enumerate(np.geomspace(*_STEP_LENGTHS, steps), 1):
            gradient = self._gradient(axes, rng)
            square = (gradient**2).sum(axis=1, keepdims=True)
            momentum = keep_gradient * momentum + (1 - keep_gradient) * gradient
            power = keep_square * power + (1 - keep_square) * square
            scale = np.sqrt(power / (1 - keep_square**step)) + tolerances.BUDGET
            axes = unit_rows(axes - length * momentum / (1 - keep_gradient**step) / scale)
        return axes

    def _gradient(self, axes: Array, rng: np.random.Generator) -> Array:
        """The gradient of the risk along the sphere, as groups by 3."""
        groups = self._groups(axes)
        counts, probabilities = self._terms(groups, _TERMS, rng)
        answers = (probabilities @ self.regrets).argmin(axis=1)
        losses = probabilities * self.regrets.T[answers]
        # Subtracting each state's mean loss leaves the gradient as it is, and lowers the variance
        # of its estimate.
        losses -= probabilities * (losses.sum(axis=0) / probabilities.sum(axis=0))
        chances = independent_bits.uncertain(groups.chances)
        by_chance = counts.T @ losses / (chances * (1 - chances))
        contrast = 1 - self.flips.sum(axis=1, keepdims=True)
        gradient = -contrast / 2 * np.einsum("gi,gix->gx", by_chance, self.bloch)
        tangent: Array = gradient - axes * (gradient * axes).sum(axis=1, keepdims=True)
        return tangent

    def _groups(self, axes: Array) -> Groups:
        return Groups(chances_of_one(self.bloch, axes, self.flips), self.sizes)

    def _terms(self, groups: Groups, most: int, rng: np.random.Generator) -> Terms:
        return groups.terms(most, shares_of_states(self.regrets), rng)


def shares_of_states(regrets: Array) -> Array:
    """The share of the random draws that each state gets.

    Half of the draws are shared equally, and half in proportion to what a state can lose.
    """
    stakes = regrets.max(axis=1) + tolerances.NEVER
    shares: Array = (stakes / stakes.sum() + 1 / len(stakes)) / 2
    return shares


def chances_of_one(bloch: Array, axes: Array, flips: Array) -> Array:
    """The chance of reading 1, as qubits by states."""
    ones = (1 - np.einsum("qix,qx->qi", bloch, axes)) / 2
    chances: Array = (1 - ones) * flips[:, :1] + ones * (1 - flips[:, 1:])
    return chances.clip(0, 1)
