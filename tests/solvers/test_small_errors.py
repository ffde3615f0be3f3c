import re

import mpmath
import numpy as np
import pytest

from qiskit_optdetect import Ensemble, library
from qiskit_optdetect.strategies import BayesCost, ErrorMargin, Minimax, MinimumError
from tests.reference import assert_valid, solve


def precise_error(kets, priors):
    """The fixed point of the weighted square-root measurement, in 120 digits."""
    with mpmath.workdps(120):
        kets = [mpmath.matrix(ket.tolist()) for ket in kets]
        priors = [mpmath.mpf(float(prior)) for prior in priors]
        kets = [ket / mpmath.norm(ket) * mpmath.sqrt(p) for ket, p in zip(kets, priors)]
        gram = mpmath.matrix([[(a.H * b)[0] for b in kets] for a in kets])
        weights = [mpmath.mpf(1)] * len(kets)
        for _ in range(40):
            values, vectors = mpmath.eighe(mpmath.diag(weights) * gram * mpmath.diag(weights))
            root = vectors * mpmath.diag([mpmath.sqrt(abs(v)) for v in values]) * vectors.H
            weights = [root[i, i].real / weight for i, weight in enumerate(weights)]
        return float(sum(priors) - sum(weight**2 for weight in weights))


def test_qpsk_at_25_photons():
    result = solve(library.psk(4, 5))
    assert result.error_probability == pytest.approx(9.64e-23, rel=0.002, abs=0)
    assert "9.64e-23" in str(result)
    assert "not resolved" not in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize(
    ("skew", "priors"),
    [
        (1e-4, [0.7, 0.2, 0.1]),
        (1e-10, [0.7, 0.2, 0.09, 0.01]),
        (1e-7, [1, 1e-3, 1e-6, 1e-9]),
        (0.5, [1, 1e-17, 3e-18]),
        (0.3, [1e-12, 1, 1e-12, 2e-13]),
        (0.3, [1, 1e-19]),
        (1e-10, [0.9, 0.1]),
    ],
)
def test_tiny_errors_are_optimal_with_any_priors(skew, priors, solver):
    size = len(priors)
    kets = np.eye(size) + skew * np.random.default_rng(size).normal(size=(size, 2 * size)).view(
        complex
    )
    result = solve(kets, priors, normalize=True, solver=solver)
    assert_valid(result)
    assert result.error_probability == pytest.approx(
        precise_error(kets, result.ensemble.priors), rel=1e-3, abs=0
    )
    assert "not resolved" not in str(result)


def test_an_error_below_the_gap_is_flagged_for_mixed_states():
    assert "not resolved" in str(solve(library.psk(4, 5, thermal_photons=0.01)))


@pytest.mark.parametrize("count", [2, 70])
def test_copies_keep_a_tiny_angle_inside_the_bound(count):
    angles = np.append([0, 3e-8], np.linspace(0.1, 1.5, count - 2))
    kets = np.column_stack([np.cos(angles), 1j * np.sin(angles)])
    copies = Ensemble(kets, [0.5, 0.5] + [0] * (count - 2)).copies(10**6)
    if count == 2:
        assert solve(copies).certificate.upper_bound == pytest.approx(0.500015, abs=1e-9)
    else:
        with pytest.warns(UserWarning, match="certified gap"):
            assert solve(copies).certificate.upper_bound >= 0.500015


@pytest.mark.parametrize(
    ("strategy", "parts"),
    [
        (MinimumError(ppt=[0]), ["MinimumError(ppt=[0])"]),
        (ErrorMargin(0.05), ["max_error=0.05", "confidence"]),
        (Minimax(), ["least favourable prior"]),
        (BayesCost([[0, 2], [1, 0]]), ["costs=[[0.0, 2.0], [1.0, 0.0]]"]),
    ],
    ids=str,
)
def test_a_result_prints_the_point_of_its_strategy(strategy, parts):
    assert all(part in str(solve(["00", "+r"], strategy=strategy)) for part in parts)


def test_a_miss_far_below_the_gap_is_marked():
    states = Ensemble.from_bloch([[0.8, 0, 0], [-0.2, 0, 0]])
    assert "not resolved" not in str(solve(states.copies(10), strategy="neyman-pearson:0.05"))
    printed = str(solve(states.copies(150), strategy="neyman-pearson:0.05"))
    assert re.search("least possible miss +not resolved", printed)
