"""Learn the best circuit, and the best reading of its bits, from shots on a device.

Each choice starts from what is best without noise. It is changed only if the shots show clearly, by
several standard errors, that something else is better. G[i, j] is the gain of the answer j for the
state i, prior included. Shots come as arrays of states by shots by bits. See "Tuning" in
docs/explanation/mathematics.md.
"""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.strategies.scoring import Form, Scoring
from qiskit_optdetect.synthesis.decoding import confidence, reading
from qiskit_optdetect.synthesis.decoding.decoders import (
    Decoder,
    LikelihoodDecoder,
    Rule,
    TableDecoder,
)
from qiskit_optdetect.synthesis.gate_free.circuits import promising_rules

# A difference is clear if it is this many standard errors, which luck gives once in a hundred
# times.
_EVIDENCE = 2.33
# Once the shots clearly show noise, another circuit has to lead the exact one by only this many
# standard errors.
_FAIR_CHANCE = 0.5
_QUIRKS = 0.07  # The share of a circuit's loss that its number of gates does not explain.


def counts(decoder: Decoder, bits: Array) -> Array:
    """How often each outcome occurs, as states by outcomes."""
    rng = np.random.default_rng(bits.sum(axis=(0, 1)).tolist())
    return np.array([decoder.count(rows, np.ones(len(rows), int), rng) for rows in bits])


def rules(ideal: Rule, bits: Array, scoring: Scoring, patterns: Array | None = None) -> list[Rule]:
    """The readings that those shots suggest: one, or under constraints several to mix.

    `patterns` has their chances without noise, as rows, if there are too many to learn from shots.
    """
    if not scoring.is_linear:
        return [ideal]
    if isinstance(ideal, LikelihoodDecoder):
        learned = _likelihoods(ideal, bits)
        if scoring.form is Form.UNCONSTRAINED:
            return [learned]
        return [*promising_rules(scoring, learned.likelihoods[..., 1])]
    if scoring.form is Form.UNCONSTRAINED:
        return [_table(ideal, bits, scoring.gains.table)]
    # No pattern is impossible for being unseen.
    imagined = 0.5 if patterns is None else 0.5 * (0.1 + len(patterns) * patterns)
    seen = _pattern_counts(ideal, bits).T + imagined
    return [replace(ideal, table=table) for table in reading.promising_tables(scoring, seen)]


def safe_mixture(
    scoring: Scoring, options: list[Rule], bits: Array, shots: int
) -> tuple[reading.Mixture, Array, Array]:
    """The best mixture of the rules `options` whose constraints hold with 95% confidence.

    That confidence is real only if `bits` had no part in making the rules. The mixture comes with
    its observed confusion matrix, and the margin of each constraint.
    """
    observed = np.array([counts(rule, bits) for rule in options]) / bits.shape[1]
    answers = [rule.possible_answers for rule in options]
    margins = np.transpose([confidence.margins(scoring, shots, *x) for x in zip(observed, answers)])
    mixture = reading.best_mixture(scoring, options, observed, margins)
    return mixture, np.tensordot(mixture.chances, observed, 1), margins @ mixture.chances


def _pattern_counts(ideal: TableDecoder, bits: Array) -> Array:
    size = len(ideal.table)
    return counts(TableDecoder(np.arange(size), size, ideal.parities), bits)


def _table(ideal: TableDecoder, bits: Array, gains: Array) -> TableDecoder:
    """The ideal table, with a new answer for each pattern where the shots clearly favour one."""
    seen = _pattern_counts(ideal, bits)
    table = ideal.table.copy()
    for index, answer in enumerate(ideal.table):
        changes = gains - gains[:, [answer]]
        improvements = seen[:, index] @ changes
        # Counts scatter by their root. The half keeps a count of 0 from looking certain.
        errors = np.sqrt((seen[:, index] + 0.5) @ changes**2)
        is_evident = improvements > _EVIDENCE * errors
        if is_evident.any():
            table[index] = np.where(is_evident, improvements, 0).argmax()
    return ideal if (table == ideal.table).all() else replace(ideal, table=table)


def _likelihoods(ideal: LikelihoodDecoder, bits: Array) -> LikelihoodDecoder:
    """The ideal decoder, with each qubit's chances of a 1 corrected by the shots.

    Three corrections are tried in turn: an offset that is common to all states, a change of the
    contrast between the states, and whatever remains.
    """
    _, shots, _ = bits.shape
    believed, observed = ideal.likelihoods[..., 1], bits.mean(axis=1).T
    cautious = (shots * observed + 1) / (shots + 2)
    variances = cautious * (1 - cautious) / shots
    contrast = believed - believed.mean(axis=1, keepdims=True)
    corrected = believed
    for shape in (np.ones_like(believed), contrast):
        norms = np.linalg.norm(shape, axis=1, keepdims=True)
        direction = shape / norms.clip(tolerances.ALIKE)
        amounts = ((observed - corrected) * direction).sum(axis=1)
        scatter = (variances * direction**2).sum(axis=1).clip(tolerances.NEVER)
        corrected = corrected + _shrunk(amounts, scatter)[:, None] * direction
    corrected = corrected + _shrunk(observed - corrected, variances)
    if (corrected == believed).all():
        return ideal
    ones = corrected.clip(1 / (shots + 2), 1 - 1 / (shots + 2))
    return replace(ideal, likelihoods=np.stack([1 - ones, ones], axis=-1))


def _shrunk(estimates: Array, variances: Array) -> Array:
    """Shrink noisy estimates towards 0, by the ratio of their signal to their variance.

    The result is 0 unless they are clearly larger than their scatter.
    """
    excess = (estimates**2).sum() - variances.sum()
    if excess <= _EVIDENCE * np.sqrt(2 * (variances**2).sum()):
        return np.zeros_like(estimates)
    signal = excess / estimates.size
    shrunk: Array = estimates * signal / (signal + variances)
    return shrunk


def best_candidate(tables: Array, gains: Array, ideals: Array, gates: list[int]) -> int:
    """The index of the best circuit. The last is the best one without noise.

    Args:
        tables: The counts, as candidates by states by outcomes.
        gains: G.
        ideals: The confusion matrices without noise of the last candidates, which form a series.
        gates: The two-qubit gates of each in that series.
    """
    shots = tables.sum(axis=2, keepdims=True)
    scores = np.tensordot(tables / shots, gains)
    cautious = (tables + 1 / gains.shape[1]) / (shots + 1)
    deviations = gains - (cautious * gains).sum(axis=2, keepdims=True)
    covariance = np.diag((cautious * deviations**2 / shots).sum(axis=(1, 2)).clip(tolerances.NEVER))

    series = slice(-len(ideals), None)
    ideal_scores = np.tensordot(ideals, gains)
    losses, scatter = ideal_scores - scores[series], covariance[series, series]
    is_noise_evident = losses.sum() > _EVIDENCE * np.sqrt(scatter.trace())
    if len(ideals) == len(tables):
        losses, covariance = _smoothed(losses, scatter, np.array(gates))
        scores = ideal_scores - losses

    leads = scores - scores[-1]
    variances = covariance.diagonal() + covariance[-1, -1] - 2 * covariance[-1]
    needed = (_FAIR_CHANCE if is_noise_evident else _EVIDENCE) * np.sqrt(variances.clip(0))
    if not (leads > needed).any():
        return len(tables) - 1
    return int(leads.argmax())


def _smoothed(losses: Array, scatter: Array, gates: Array) -> tuple[Array, Array]:
    """The expected losses and their covariance, if loss is a smooth function of the gates.

    The losses have a Gaussian prior: quadratic in the number of gates, plus an independent term
    for each circuit. Both parts have the size of the observed losses.
    """
    size = np.abs(losses).max()
    powers = np.vander(gates / max(1, gates.max()), 3)
    quirks = (_QUIRKS * np.abs(losses).mean()) ** 2 * np.eye(len(gates))
    prior = size**2 * powers @ powers.T + quirks
    weights = np.linalg.solve(prior + scatter, prior).T
    return weights @ losses, prior - weights @ prior
