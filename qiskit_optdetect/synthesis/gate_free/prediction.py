"""The confusion matrix of a `LikelihoodDecoder`, for bits that are independent given the state."""

from collections.abc import Sequence

import numpy as np

from qiskit_optdetect.core import independent_bits, tolerances
from qiskit_optdetect.core.independent_bits import Groups, Terms
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, LikelihoodDecoder, rules_of
from qiskit_optdetect.synthesis.record import Confusion

_MAX_LISTED = 2**22
_BATCH_ENTRIES = 2**19
_LEAST_DRAWS = 2**17
SIGMAS = 4  # A figure misses its stated accuracy once in 15,000 times.


def confusion(chances: Array, decoder: Decoder, priors: Array) -> Confusion:
    """P(j|i) for a decoder by likelihood, if each bit is 1 with those `chances`."""
    shares, rules = zip(*rules_of(decoder))
    matrices, draws = confusions(chances, rules, priors)
    return Confusion(np.tensordot(shares, matrices, 1), draws)


def confusions(
    chances: Array, rules: Sequence[LikelihoodDecoder], priors: Array
) -> tuple[Array, int | None]:
    """P(j|i) for each rule, and the least draws of a state if they are no exact sums.

    They are exact where few enough counts tell all. Otherwise they are drawn, with a fixed seed,
    until the first rule's probability of any kind of answer is known within `tolerances.DRAWN`.

    Args:
        chances: The chance that a bit is 1, as bits by states.
    """
    believed = rules[0].likelihoods[..., 1]
    members, groups = independent_bits.alike(np.hstack([chances, believed]))
    sizes = np.bincount(groups)
    actual, model = Groups(chances[members], sizes), Groups(believed[members], sizes)
    batch = max(64, _BATCH_ENTRIES // (len(sizes) + len(priors)))
    outcomes = np.eye(rules[0].num_outcomes)
    matrices = np.zeros((len(rules), len(priors), len(outcomes)))

    def add(terms: Terms) -> Array:
        """Add the terms to every matrix, and return the first rule's answers."""
        likelihoods = independent_bits.relative(model.log_likelihoods(terms.counts))
        answers = [rule.answers(likelihoods) for rule in rules]
        for matrix, each in zip(matrices, answers):
            matrix += terms.probabilities.T @ outcomes[each]
        return answers[0]

    if actual.num_terms <= _MAX_LISTED:
        for start in range(0, actual.num_terms, batch):
            add(actual.listed(start, start + batch))
        return matrices / matrices.sum(axis=2, keepdims=True), None

    rng = np.random.default_rng(2)  # Not the numbers that the axes were chosen with.
    draws = np.ceil(batch * (priors + 1 / len(priors)) / 2).astype(int)
    error = _StandardError(rules[0].gains, priors)
    batches = 0
    while batches * batch < _LEAST_DRAWS or SIGMAS * error.size > tolerances.DRAWN:
        terms = actual.drawn(draws, rng)
        error.add(terms, add(terms))
        batches += 1
    return matrices / matrices.sum(axis=2, keepdims=True), int(batches * draws.min())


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
