"""Intervals and tests for counts by state and outcome.

A *figure* is a linear function ⟨weights, frequencies⟩ of the table. Where `weights` has several,
on its first axis, the least of them is meant. See "Reading a verification" in
docs/reference/running.md.
"""

from itertools import pairwise

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array

_CONFIDENCE = 0.95
_COMMON = 10  # A cell suits Pearson's test if at least this many counts are expected in it.


def estimate(weights: Array, frequencies: Array) -> float:
    """The least of the linear figures ⟨weights[a], frequencies⟩."""
    return float(np.tensordot(weights, frequencies).min())


def interval(weights: Array, counts: Array) -> tuple[float, float]:
    """A 95% interval for `estimate`.

    It is a Wald interval with z² made-up shots, shared among the states and split between each
    one's best and worst outcome, so that it keeps its width where a rate is 0 or 1.
    """
    z = scipy.special.ndtri(1 - (1 - _CONFIDENCE) / 2 / len(weights))
    lows, highs = zip(*(_wald_interval(figure, counts, z) for figure in weights))
    return float(min(lows)), float(min(highs))


def ratio_interval(is_right: Array, priors: Array, counts: Array) -> tuple[float, float]:
    """A 95% interval for the chance that one answer is right.

    `is_right` marks the states for which it is right, and `counts` has a row for each state: how
    often it got that answer, and how often another. The chance is a ratio of two figures. As in
    Fieller's method, it may be c if the interval for "right − c · given" contains 0.
    """
    given = priors * counts[:, 0] / counts.sum(axis=1)
    if not given.any():
        return 0.0, 1.0

    def end(chance: float, side: int) -> float:
        figure = np.outer(priors * (is_right - chance), [1, 0])
        return interval(figure[None], counts)[side]

    observed = float(given @ is_right / given.sum())
    low = 0.0 if end(0, 0) <= 0 else scipy.optimize.brentq(end, 0, observed, args=0)
    high = 1.0 if end(1, 1) >= 0 else scipy.optimize.brentq(end, observed, 1, args=1)
    return low, high


def _wald_interval(figure: Array, counts: Array, z: float) -> tuple[float, float]:
    spread = np.ptp(figure, axis=1)
    shares = spread**2 / max((spread**2).sum(), tolerances.NEVER)
    adjusted = counts.astype(float)
    for extreme in (figure.argmin(axis=1), figure.argmax(axis=1)):
        adjusted[np.arange(len(counts)), extreme] += shares * z**2 / 2
    shots = adjusted.sum(axis=1, keepdims=True)
    means = (figure * adjusted / shots).sum(axis=1, keepdims=True)
    radius = z * np.sqrt(((figure - means) ** 2 * adjusted / shots**2).sum())
    radius += (spread / counts.sum(axis=1)).max() / 2  # Counts move in whole shots.

    low = max(means.sum() - radius, figure.min(axis=1).sum())
    high = min(means.sum() + radius, figure.max(axis=1).sum())
    observed = np.vdot(figure, counts / counts.sum(axis=1, keepdims=True))
    return min(observed, low), max(observed, high)


def p_value(counts: Array, predicted: Array, success_weights: Array) -> float:
    """How likely counts at least this far from `predicted` are, if it is right.

    Three tests, with Bonferroni's correction: Pearson's on the whole table, which sees any
    large change; one on the success rate, which sees a small loss spread over many cells; and
    exact binomial tails on the cells too rare for either, which see a forbidden outcome.
    """
    # A circuit may differ from its POVM by a tiny amount, so the prediction is moved that far
    # towards the counts.
    observed = counts / counts.sum(axis=1, keepdims=True)
    probabilities = np.clip(
        observed, predicted - tolerances.CIRCUIT, predicted + tolerances.CIRCUIT
    )
    tests = [
        _rare_cell_test(counts, probabilities),
        _pearson_test(counts, probabilities),
        _success_test(counts, probabilities, success_weights),
    ]
    return _least_of(tests)


def _least_of(tests: list[float | None]) -> float:
    """One p-value from those of the tests that apply, with Bonferroni's correction."""
    p_values = [each for each in tests if each is not None]
    return float(min(1, len(p_values) * min(p_values))) if p_values else 1.0


def two_sample_p_value(counts: Array, earlier: Array, success_weights: Array) -> float:
    """How likely two tables of counts differ this much, if they come from one distribution.

    These are the three tests of `p_value`, given the sum of both tables. The smaller table is then
    a draw from that sum without replacement, which scatters less than one with replacement.
    """
    small = min(counts, earlier, key=np.sum)
    both = counts + earlier
    drawn, total = (table.sum(axis=1, keepdims=True) for table in (small, both))
    pooled = both / total
    # Stretched about their mean like this, the counts scatter as independent shots would.
    stretch = np.sqrt((total - 1) / (total - drawn))
    stretched = drawn * pooled + stretch * (small - drawn * pooled)
    tests = [_pearson_test(stretched, pooled), _success_test(stretched, pooled, success_weights)]
    rare = (both > 0) & (drawn * pooled < _COMMON)
    if rare.any():
        from scipy.stats import hypergeom  # Slow to import.

        cells = hypergeom(*(each[rare] for each in np.broadcast_arrays(total, both, drawn)))
        tails = np.minimum(cells.cdf(small[rare]), cells.sf(small[rare] - 1))
        tests.append(float(2 * rare.sum() * tails.min()))
    return _least_of(tests)


def _rare_cell_test(counts: Array, probabilities: Array) -> float | None:
    shots = np.broadcast_to(counts.sum(axis=1, keepdims=True), counts.shape)
    rare = shots * probabilities < _COMMON
    if not rare.any():
        return None
    seen, unseen, chances = counts[rare], shots[rare] - counts[rare], probabilities[rare]
    # The binomial tails, as beta functions: SciPy's `bdtr` overflows beyond 2³¹ shots.
    at_most = np.where(unseen > 0, scipy.special.betaincc(seen + 1, unseen.clip(1), chances), 1)
    at_least = np.where(seen > 0, scipy.special.betainc(seen.clip(1), unseen + 1, chances), 1)
    return float(2 * rare.sum() * np.minimum(at_most, at_least).min())


def _pearson_test(counts: Array, probabilities: Array) -> float | None:
    statistic, freedom = 0.0, 0
    for seen, row in zip(counts, probabilities):
        seen, expected = _with_rare_cells_pooled(seen, seen.sum() * row)
        statistic += ((seen - expected) ** 2 / expected).sum()
        freedom += len(expected) - 1
    return float(scipy.special.chdtrc(freedom, statistic)) if freedom else None


def _with_rare_cells_pooled(seen: Array, expected: Array) -> tuple[Array, Array]:
    """Merge the rare cells of a row. While they are still rare, the next rarest joins them."""
    pooled = expected < _COMMON
    if not pooled.any():
        return seen, expected
    if expected[pooled].sum() < _COMMON and not pooled.all():
        pooled[np.where(pooled, np.inf, expected).argmin()] = True
    cells = np.where(pooled, 0, np.cumsum(~pooled))
    return np.bincount(cells, seen), np.bincount(cells, expected)


def _success_test(counts: Array, probabilities: Array, success_weights: Array) -> float | None:
    shots = counts.sum(axis=1, keepdims=True)
    per_shot = success_weights / shots
    largest = per_shot.max(axis=1)
    successes = (probabilities * (success_weights > 0)).sum(axis=1).clip(0, 1)
    variance = (shots[:, 0] * largest**2 * successes * (1 - successes)).sum()
    if variance < _COMMON * largest.max() ** 2:  # Too few shots vary for a normal distribution.
        return None
    excess = np.vdot(per_shot, counts - shots * probabilities)
    return float(2 * scipy.special.ndtr(-abs(excess) / np.sqrt(variance)))


def shares_a_stream(streams: list[Array]) -> bool:
    """Whether the shots of neighbouring circuits go up and down together."""
    scores = []
    for first, second in pairwise(streams):
        length = min(len(first), len(second))
        a, b = (stream[:length] - stream[:length].mean() for stream in (first, second))
        # Rare outcomes give the correlation long tails, so those pairs are left out.
        rarest = min((a > 0).sum(), (a < 0).sum(), (b > 0).sum(), (b < 0).sum())
        if rarest**2 >= _COMMON * length:
            scores.append(np.sqrt(length) * (a @ b) / np.sqrt((a @ a) * (b @ b)))
    return bool(
        scores and scipy.special.ndtr(-sum(scores) / len(scores) ** 0.5) < tolerances.SHARED_STREAM
    )
