"""Information in bits, against closed forms and Qiskit's entropy."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, entropy, random_unitary

from qiskit_optdetect import POVM, Ensemble, InvalidInputError, library
from tests.reference import solve

TURNS = 2 * np.pi / 3 * np.arange(3)
LIFTED = Ensemble([[0.97**0.5 * np.cos(t), 0.97**0.5 * np.sin(t), 0.03**0.5] for t in TURNS])


def binary_entropy(p):
    return -p * np.log2(p) - (1 - p) * np.log2(1 - p)


def dense_holevo(states, priors):
    matrices = [DensityMatrix(state).data for state in states]
    return entropy(np.tensordot(priors, matrices, 1)) - priors @ [entropy(m) for m in matrices]


def dense_information(ensemble, povm):
    table = [[np.trace(DensityMatrix(s).data @ e.data).real for e in povm] for s in ensemble]
    joint = ensemble.priors[:, None] * np.clip(table, 1e-300, 1)
    parts = joint.sum(axis=0), joint.sum(axis=1), joint.ravel()
    return np.dot([1, 1, -1], [-each @ np.log2(each) for each in parts])


@pytest.mark.parametrize(
    ("ensemble", "by_guessing", "accessible", "outcomes"),
    [
        (library.trine(), 1 / 3, np.log2(3 / 2), 3),
        (library.tetrahedron(), 0.207519, np.log2(4 / 3), 4),
        (library.trine().copies(2), 1.369068, 1.369068, 3),
        (LIFTED, 0.716940, 0.742332, 6),
        (library.bb84(), 0.5, 0.5, 2),
        (library.bell(), 2, 2, 4),
    ],
)
def test_known_values(ensemble, by_guessing, accessible, outcomes):
    turned = ensemble.evolve(random_unitary(ensemble.dim, seed=1))
    bits, povm = turned.accessible_information()
    assert (bits, len(povm)) == (pytest.approx(accessible, abs=1e-6), outcomes)
    assert dense_information(turned, povm) == pytest.approx(bits, abs=1e-9)
    np.testing.assert_allclose(sum(each.data for each in povm), np.eye(ensemble.dim), atol=1e-12)
    if len(ensemble) != 4 or outcomes == 4:  # BB84's best guess is not unique.
        assert turned.mutual_information(solve(turned).povm) == pytest.approx(by_guessing, abs=1e-5)


@pytest.mark.parametrize(
    ("ensemble", "overlap"),
    [
        (Ensemble([[1, 0], [0.999, (1 - 0.999**2) ** 0.5 * 1j]]).copies(500), 0.999**500),
        (library.coherent([0.5j, -0.5j]), np.exp(-0.5)),
        (Ensemble.from_gram([[1, 0.6j], [-0.6j, 1]]), 0.6),
    ],
)
def test_two_pure_states_on_their_span(ensemble, overlap):
    bits, povm = ensemble.accessible_information()
    error = (1 - np.sqrt(1 - overlap**2)) / 2
    assert (bits, len(povm)) == (pytest.approx(1 - binary_entropy(error), abs=1e-8), 2)
    assert ensemble.holevo_information() == pytest.approx(binary_entropy((1 + overlap) / 2))


def test_commuting_states_reach_holevos_bound_with_one_outcome_for_each_ratio():
    states = [np.diag([0.1, 0.2, 0.7, 0]), np.diag([0.2, 0.4, 0.1, 0.3])]
    ensemble = Ensemble(states, [0.3, 0.7]).evolve(random_unitary(4, seed=2))
    bits, povm = ensemble.accessible_information()
    assert bits == pytest.approx(dense_holevo(states, ensemble.priors), abs=1e-8)
    assert sorted(povm.ranks) == [1, 1, 2]


@pytest.mark.parametrize(
    "ensemble", [Ensemble(["+", "+"]), Ensemble(["r"]), Ensemble(["0", "+"], [1, 0])]
)
def test_nothing_to_learn(ensemble):
    bits, povm = ensemble.accessible_information()
    assert (bits, ensemble.holevo_information(), len(povm)) == pytest.approx((0, 0, 1), abs=1e-12)


def test_copies_of_mixed_qubits_agree_with_their_matrices():
    single = Ensemble.from_bloch([[0, 0.3, 0.8], [0.5, 0, 0.2]], [0.4, 0.6])
    written = Ensemble([s.tensor(s).tensor(s) for s in single], single.priors)
    copies = single.copies(3)
    assert copies.holevo_information() == pytest.approx(dense_holevo(written, single.priors))
    bits, povm = copies.accessible_information()
    assert bits == pytest.approx(written.accessible_information()[0], abs=1e-6)
    assert dense_information(written, povm) == pytest.approx(bits, abs=1e-9)
    six = Ensemble([s.tensor(s) for s in written], single.priors)
    assert single.copies(6).holevo_information() == pytest.approx(dense_holevo(six, single.priors))
    assert 0.9 < single.copies(100).holevo_information() <= binary_entropy(0.4)


def test_the_search_is_repeatable_and_lies_between_its_bounds():
    ensemble = library.random_ensemble(5, 3, rank=2, seed=3)
    (bits, povm), (again, other) = (ensemble.accessible_information() for _ in range(2))
    assert (bits, len(povm)) == (again, len(other))
    assert ensemble.mutual_information(solve(ensemble).povm) < bits < ensemble.holevo_information()
    assert ensemble.holevo_information() == pytest.approx(dense_holevo(ensemble, ensemble.priors))


def test_the_povm_is_an_ordinary_one():
    _, povm = library.trine().accessible_information()
    measured = POVM.from_circuit(povm.to_circuit())
    assert library.trine().mutual_information(measured) == pytest.approx(np.log2(1.5), abs=1e-6)


def test_refusals():
    with pytest.raises(InvalidInputError, match=r"limited to 16.*holevo_information"):
        library.random_ensemble(17, 32, seed=1).accessible_information()
    with pytest.raises(InvalidInputError, match=r"result\.povm"):
        library.trine().mutual_information(solve(library.trine()))
    with pytest.raises(InvalidInputError):
        library.bell().mutual_information(POVM.from_vectors(["0", "1"]))
