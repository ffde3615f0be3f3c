import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix
from scipy.linalg import expm
from scipy.stats import poisson

from qiskit_optdetect import Ensemble, InvalidInputError, OptDetectWarning, library
from tests.reference import ancilla_count, solve


@pytest.mark.parametrize(
    ("ensemble", "optimum", "ancillas"),
    [
        (library.paper_example(), (0.9 + 0.45**0.5) / 2, 0),
        (library.trine(), 2 / 3, 1),
        (library.bb84(), 1 / 2, 1),
        (library.six_state(), 1 / 3, 2),
        (library.tetrahedron(), 1 / 2, 1),
        (library.bell(), 1, 0),
        (library.pbr(), ((1 + 0.5**0.5) / 2) ** 2, 0),
        (library.symmetric(5, [1, 2j, -2]), (5 / 3) ** 2 / 5, 1),
        (library.symmetric(2, [1, 1]), 1, 0),
    ],
)
def test_known_optima(ensemble, optimum, ancillas):
    result = solve(ensemble)
    assert result.success_probability == pytest.approx(optimum, abs=1e-9)
    assert ancilla_count(result.to_circuit("analytic")) == ancillas


@pytest.mark.parametrize("amplitude", [0, 0.05, 1, 6])
@pytest.mark.parametrize("count", [2, 5])
def test_psk_against_its_closed_form(count, amplitude):
    # Symmetric states: the weights are the Poisson probabilities of each photon number mod m.
    photons = np.arange(200)
    weights = np.bincount(photons % count, poisson.pmf(photons, amplitude**2))
    ensemble = library.psk(count, amplitude)
    assert ensemble.truncation_error <= 1e-11
    optimum = np.sqrt(weights).sum() ** 2 / count
    assert solve(ensemble).success_probability == pytest.approx(optimum, abs=1e-9)


def test_qam_against_the_exact_overlaps():
    levels = np.array([-3, -1, 1, 3]) * 1.5 / 10**0.5
    points = (levels[:, None] + 1j * levels).ravel()
    sizes = np.abs(points) ** 2
    gram = np.exp(np.outer(points.conj(), points) - (sizes[:, None] + sizes) / 2)
    expected = solve(Ensemble.from_gram(gram)).success_probability
    assert solve(library.qam(16, 1.5)).success_probability == pytest.approx(expected, abs=1e-9)


def test_thermal_noise_against_a_displaced_thermal_state():
    ensemble, alpha = library.psk(3, 1.2, thermal_photons=0.4), 1.2 * np.exp(2j * np.pi / 3)
    lowering = np.diag(np.sqrt(np.arange(1, 200)), 1)
    displacement = expm(alpha * lowering.T - np.conj(alpha) * lowering)
    state = (displacement * (0.4 / 1.4) ** np.arange(200) / 1.4) @ displacement.conj().T
    expected = state[: ensemble.dim, : ensemble.dim]
    np.testing.assert_allclose(DensityMatrix(ensemble.states[1]).data, expected, atol=1e-12)


def test_a_short_cutoff_is_reported_and_enters_the_certificate():
    with pytest.warns(OptDetectWarning, match="cutoff=4 leaves out"):
        short = library.psk(3, 0.8, cutoff=4)
    with pytest.warns(OptDetectWarning, match="certified gap"):
        result = solve(short)
    true = solve(library.psk(3, 0.8)).success_probability
    assert 1e-5 < abs(true - result.success_probability) <= short.truncation_error
    assert result.certificate.upper_bound >= true


def test_random_ensembles_are_seeded_and_haar():
    first, again = (library.random_ensemble(2000, 4, seed=1) for _ in range(2))
    assert first.states[7] == again.states[7]
    overlaps = [abs(state.data[0]) ** 4 for state in first.states]
    assert np.mean(overlaps) == pytest.approx(2 / (4 * 5), abs=0.01)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: library.psk(0, 1),
        lambda: library.psk(2, -1),
        lambda: library.psk(2, 1, thermal_photons=-1),
        lambda: library.psk(2, 3, cutoff=4),
        lambda: library.psk(2, 1e4, thermal_photons=1),
        lambda: library.qam(8, 1),
        lambda: library.symmetric(3, [1]),
        lambda: library.random_ensemble(3, 2, rank=3),
        lambda: library.random_ensemble(3, 2**40),
    ],
)
def test_bad_parameters(attempt):
    with pytest.raises(InvalidInputError):
        attempt()
