import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power

from qiskit_optdetect import Ensemble, library
from tests.reference import random_problem, solve


def test_two_biased_coins():
    coins = Ensemble([np.diag([0.9, 0.1]), np.diag([0.1, 0.9])])
    assert coins.chernoff_exponent() == pytest.approx(-np.log(0.6), abs=1e-12)


def test_the_closest_pair_of_mixed_qutrits_decides():
    states, priors = random_problem(3, 3, 3)
    shares = np.linspace(0.2, 0.8, 201)
    powers = [[fractional_matrix_power(state, s) for s in shares] for state in states]
    traces = [
        min(np.trace(a @ b).real for a, b in zip(powers[i], powers[j][::-1]))
        for i, j in ((0, 1), (0, 2), (1, 2))
    ]
    found = Ensemble(states, priors).chernoff_exponent()
    assert found == pytest.approx(-np.log(max(traces)), rel=1e-4)


@pytest.mark.parametrize(
    ("ensemble", "expected"),
    [
        (library.trine(), np.log(4)),
        (library.trine().copies(5000), 5000 * np.log(4)),
        (Ensemble(["0" * 30, "+" * 30]), 30 * np.log(2)),
        (Ensemble.from_gram([[1, 0.6j], [-0.6j, 1]]), -np.log(0.36)),
        (Ensemble(["0", np.diag([0.3, 0.7])]), -np.log(0.3)),  # The least lies at an end.
        (Ensemble.from_bloch([(0, 0, 0.8), (0, 0, -0.8)]).copies(300), -300 * np.log(0.6)),
        (Ensemble(["0", "+", "0"], [0.5, 0.5, 0]), np.log(2)),
        (Ensemble(["0", "+", "0"]), 0),
        (Ensemble(["+", "-"]), np.inf),
        (Ensemble(["0"]), np.inf),
    ],
    ids=lambda each: "" if isinstance(each, Ensemble) else None,
)
def test_closed_forms(ensemble, expected):
    assert ensemble.chernoff_exponent() == pytest.approx(expected, rel=1e-10, abs=1e-12)


def test_it_bounds_the_error_and_nears_its_slope():
    pair = Ensemble.from_bloch([(0, 0, 0.9), (0.3, 0.3, 0.6)])
    few, many = (solve(pair.copies(count)).error_probability for count in (150, 300))
    exponent = pair.chernoff_exponent()
    assert many <= np.exp(-300 * exponent) / 2
    assert np.log(few / many) / 150 == pytest.approx(exponent, rel=0.06)
