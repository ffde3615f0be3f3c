"""The confusion matrix of a `LikelihoodDecoder`, for bits that are independent given the state."""

import numpy as np

from qiskit_optdetect.core import independent_bits, tolerances
from qiskit_optdetect.core.independent_bits import Groups, Terms
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.synthesis.decoders import LikelihoodDecoder
from qiskit_optdetect.synthesis.record import Confusion

_MAX_LISTED = 2**22
_BATCH_ENTRIES = 2**19
_LEAST_DRAWS = 2**17
_SIGMAS = 4  # A figure misses its stated accuracy once in 15,000 times.


def confusion(chances: Array, decoder: LikelihoodDecoder, priors: Array) -> Confusion:
    """P(j|i), if each bit is 1 with those `chances`, as bits by states.

    It is an exact sum where few enough counts tell all. Otherwise it is drawn, with a fixed seed,
    until the probability of any kind of answer is known within `tolerances.DRAWN`.
    """
    believed = decoder.likelihoods[..., 1]
    members, groups = independent_bits.alike(np.hstack([chances, believed]))
    sizes = np.bincount(groups)
    actual, model = Groups(chances[members], sizes), Groups(believed[members], sizes)
    batch = max(64, _BATCH_ENTRIES // (len(sizes) + len(priors)))

    def answers(terms: Terms) -> Array:
        return decoder.answers(model.log_likelihoods(terms.counts))

    def totals(terms: Terms, outcomes: Array) -> Array:
        sums: Array = terms.probabilities.T @ np.eye(decoder.num_outcomes)[outcomes]
        return sums

    matrix = np.zeros((len(priors), decoder.num_outcomes))
    if actual.num_terms <= _MAX_LISTED:
        for start in range(0, actual.num_terms, batch):
            terms = actual.listed(start, start + batch)
            matrix += totals(terms, answers(terms))
        return Confusion(matrix / matrix.sum(axis=1, keepdims=True))

    rng = np.random.default_rng(2)  # Not the numbers that the axes were chosen with.
    draws = np.ceil(batch * (priors + 1 / len(priors)) / 2).astype(int)
    error = _StandardError(decoder.gains, priors)
    batches = 0
    while batches * batch < _LEAST_DRAWS or _SIGMAS * error.size > tolerances.DRAWN:
        terms = actual.drawn(draws, rng)
        outcomes = answers(terms)
        matrix += totals(terms, outcomes)
        error.add(terms, outcomes)
        batches += 1
    return Confusion(matrix / matrix.sum(axis=1, keepdims=True), int(batches * draws.min()))


class _StandardError:
    """The standard error of the drawn success, and of the objective as a share of its range."""

    def __init__(self, gains: Array, priors: Array) -> None:
        self._figures = [np.eye(len(priors), gains.shape[1]) * priors[:, None]]
        if len(gains) == len(priors):  # Else the decoder was made for other states.
            regrets = independent_bits.regrets_of(gains)
            self._figures.append(regrets / regrets.max(axis=1).sum().clip(tolerances.NEVER))
        self._variances = np.zeros(len(self._figures))
        self._batches = 0

    def add(self, terms: Terms, outcomes: Array) -> None:
        for index, weights in enumerate(self._figures):
            # Each row is normalised at the end, so a term counts by its distance from the mean.
            parts = terms.probabilities * weights.T[outcomes]
            means = parts.sum(axis=0) / terms.probabilities.sum(axis=0)
            self._variances[index] += ((parts.sum(axis=1) - terms.probabilities @ means) ** 2).sum()
        self._batches += 1

    @property
    def size(self) -> float:
        return float(np.sqrt(self._variances.max()) / max(1, self._batches))
