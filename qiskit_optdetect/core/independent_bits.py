"""Sums over all values of many bits that are independent, once the state is given.

Bits that behave alike form a *group*, and only the number of ones in each group matters. Let k be
those counts, and L_i(k) the probability of one value with these counts if state i is sent. Then

    E[f | i] = Σ_k w(k) L_i(k) f(k),

where w(k) is the number of such values. If there are too many k to list, N of them are drawn from
a mixture Q of the states, and w(k) = 1 / (N Q(k)). Each draw then serves every state.

See "Reading each qubit alone" in docs/explanation/mathematics.md.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array

_SIGMAS = 8


class Terms(NamedTuple):
    """Some terms of that sum."""

    #: k, as terms by groups.
    counts: Array
    #: w(k) L_i(k), as terms by states.
    probabilities: Array


class Groups(NamedTuple):
    """The bits of a register, in groups."""

    #: The probability that a bit is 1, as groups by states.
    chances: Array
    #: The number of bits in each group.
    sizes: Array

    @property
    def num_terms(self) -> int:
        lowest, highest = self._likely_counts()
        return math.prod((highest - lowest + 1).tolist())

    def _likely_counts(self) -> tuple[Array, Array]:
        """For each group, the range outside which the number of ones is rarer than 1e-14."""
        means = self.sizes[:, None] * self.chances
        reach = _SIGMAS * np.sqrt(means * (1 - self.chances)) + _SIGMAS**2 / 3  # Bernstein's bound.
        lowest = np.maximum((means - reach).min(axis=1), 0)
        highest = np.minimum((means + reach).max(axis=1), self.sizes)
        return lowest.astype(int), highest.astype(int)

    def listed(self, start: int = 0, stop: int | None = None) -> Terms:
        indices = np.arange(start, min(self.num_terms, stop or self.num_terms))
        lowest, highest = self._likely_counts()
        counts = lowest + np.stack(np.unravel_index(indices, tuple(highest - lowest + 1)), axis=1)
        log_factorials = scipy.special.gammaln(np.arange(self.sizes.max() + 1) + 1)
        log_binomials = log_factorials[self.sizes] - log_factorials[counts]
        log_binomials -= log_factorials[self.sizes - counts]
        logs = self.log_likelihoods(counts) + log_binomials.sum(axis=1, keepdims=True)
        return Terms(counts.astype(float), np.exp(logs))

    def drawn(self, draws: Array, rng: np.random.Generator) -> Terms:
        """Random terms, of which `draws[i]` come from state i."""
        parts = []
        for count, chances in zip(draws, self.chances.T):
            shape = count, len(self.sizes)
            if self.sizes.max() == 1:  # Uniform draws are ten times faster than binomial ones.
                parts.append(rng.random(shape, np.float32) < chances.astype(np.float32))
            else:
                parts.append(rng.binomial(self.sizes, chances, shape))
        counts = np.concatenate(parts, dtype=float)
        likelihoods = relative(self.log_likelihoods(counts))
        return Terms(counts, likelihoods / (likelihoods @ draws)[:, None])

    def terms(self, most: int, shares: Array, rng: np.random.Generator) -> Terms:
        """All terms if there are at most `most`, and otherwise that many random ones.

        State i gets the fraction `shares[i]` of the random terms.
        """
        if self.num_terms <= most:
            return self.listed()
        return self.drawn(np.ceil(most * shares).astype(int), rng)

    def log_likelihoods(self, counts: Array) -> Array:
        """log L_i(k) for each row k of `counts`, as rows by states."""
        chances = uncertain(self.chances)
        log_zeros = np.log1p(-chances)
        logs: Array = counts @ (np.log(chances) - log_zeros) + self.sizes @ log_zeros
        return logs


def uncertain(chances: Array) -> Array:
    """Move `chances` slightly away from 0 and 1, so that no value of the bits is impossible."""
    return np.clip(chances, tolerances.IMPOSSIBLE, 1 - tolerances.IMPOSSIBLE)


def relative(log_likelihoods: Array) -> Array:
    """The likelihoods divided by the largest in their row, so that they cannot all underflow."""
    shares: Array = np.exp(log_likelihoods - log_likelihoods.max(axis=-1, keepdims=True))
    return shares


def regrets_of(gains: Array) -> Array:
    """The *regret* of each answer: how much less it gains than the best answer for that state.

    A small expected regret keeps its digits, whereas a gain close to 1 would lose them.
    """
    regrets: Array = gains.max(axis=1, keepdims=True) - gains
    return regrets


def best_answers(likelihoods: Array, regrets: Array) -> Array:
    """For each row of `likelihoods`, the first outcome that has the least expected regret."""
    risks = likelihoods @ regrets
    least = risks.min(axis=-1, keepdims=True)
    answers: Array = (risks <= least * (1 + tolerances.LIKELIHOOD_TIE)).argmax(axis=-1)
    return answers


def alike(rows: Array) -> tuple[Array, Array]:
    """Group the rows that differ only by rounding.

    The result is the index of each group's first row, and the number of each row's group.
    """
    rounded = np.round(rows.reshape(len(rows), -1) / tolerances.ALIKE) + 0.0  # −0 is 0.
    _, first, groups = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return first, groups.ravel()
