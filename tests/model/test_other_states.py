"""A POVM on states that it was not made for, for every pair of spaces."""

from functools import cache, reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect import (
    POVM,
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    library,
    square_root_measurement,
)
from qiskit_optdetect.model import copies, source
from qiskit_optdetect.model.spaces import MPSSpace
from qiskit_optdetect.strategies import BayesCost, Custom, MinimumError
from tests.hard_ensembles import random_state
from tests.reference import born, solve

QUBITS, PRIORS = 6, [0.45, 0.55]


def kets(seed, count, dim):
    """Complex kets that are close enough for their copies to overlap."""
    rng = np.random.default_rng(seed)
    near = [np.arange(1, dim + 1) / dim + 0.6 * random_state(rng, dim) for _ in range(count)]
    return [ket / np.linalg.norm(ket) for ket in near]


def power(array, count):
    return reduce(np.kron, [array] * count)


def density(ket):
    return np.outer(ket, ket.conj())


def pure_copies(seed, width=1):
    singles = kets(seed, 2, 2**width)
    count = QUBITS // width
    return Ensemble(singles, PRIORS).copies(count), [power(density(k), count) for k in singles]


def merged_copies(seed, count=QUBITS):
    singles = kets(seed, 3, 2)
    first, second, third = (power(density(ket), count) for ket in singles)
    samples = Ensemble(singles, [0.15, 0.55, 0.3], labels=["a", "b", "a"])
    return samples.copies(count).merged(), [(first + 2 * third) / 3, second]


def copies_of_merged(seed):
    ensemble, dense = merged_copies(seed, QUBITS // 2)
    return ensemble.copies(2), [np.kron(each, each) for each in dense]


def mixed_copies(seed):
    singles = [0.8 * density(ket) + 0.1 * np.eye(2) for ket in kets(seed, 2, 2)]
    return Ensemble(singles, PRIORS).copies(QUBITS), [power(each, QUBITS) for each in singles]


def circuits(seed):
    rng, made = np.random.default_rng(seed), [QuantumCircuit(QUBITS) for _ in range(2)]
    for circuit in made:
        for qubit in range(QUBITS):
            circuit.u(*rng.uniform(0.5, 2, 1), *rng.uniform(0, 0.6, 2), qubit)
            if qubit % 3:
                circuit.crx(0.7, qubit - 1, qubit)
    return Ensemble(made, PRIORS), [DensityMatrix(circuit).data for circuit in made]


def amplitudes(seed):
    wide = kets(seed, 2, 2**QUBITS)
    return Ensemble(wide, PRIORS), [density(ket) for ket in wide]


KINDS = {
    "amplitudes": amplitudes,
    "circuits": circuits,
    "copies": pure_copies,
    "copies of pairs": lambda seed: pure_copies(seed, 2),
    "copies of triples": lambda seed: pure_copies(seed, 3),
    "merged copies": merged_copies,
    "copies of merged": copies_of_merged,
    "mixed copies": mixed_copies,
}


@cache
def made(kind, seed, has_stand_ins):
    """An ensemble and its density matrices, with stand-ins from the smallest size on, or never."""
    with pytest.MonkeyPatch.context() as patch:
        if has_stand_ins:
            patch.setattr(source, "_MAX_DENSE_COPIES_DIM", 2)
            patch.setattr(copies, "_MAX_WRITTEN_AMPLITUDES", 0)
            patch.setattr("qiskit_optdetect.inputs.states.mps_states.DENSE_QUBITS", 2)
        ensemble, dense = KINDS[kind](seed)
    assert ensemble._source.space.is_dense != (has_stand_ins and kind != "amplitudes")
    return ensemble, np.array(dense)


@cache
def helstrom(kind):
    """The projectors on the positive and the negative part of p₀ρ₀ − p₁ρ₁, and on the rest."""
    _, dense = made(kind, 1, False)
    values, vectors = np.linalg.eigh(PRIORS[0] * dense[0] - PRIORS[1] * dense[1])
    masks = values > 1e-13, values < -1e-13, np.abs(values) <= 1e-13
    return np.array([(vectors * mask) @ vectors.conj().T for mask in masks])


def whole_operators(result, kind):
    """Helstrom's POVM, with the rest added to the first outcome of the highest rank."""
    operators = helstrom(kind)[:2].copy()
    operators[result.povm._measurement.outside_outcome] += helstrom(kind)[2]
    return operators


@pytest.mark.parametrize("own_stand_ins", [False, True])
@pytest.mark.parametrize("own", KINDS)
def test_every_kind_of_space_against_every_other(own, own_stand_ins, tmp_path):
    result = solve(made(own, 1, own_stand_ins)[0])
    result.save(tmp_path / "saved")
    operators = whole_operators(result, own)
    for povm in (result.povm, DiscriminationResult.load(tmp_path / "saved").povm):
        for other in KINDS:
            for has_stand_ins in (False, True):
                ensemble, dense = made(other, 2, has_stand_ins)
                expected, message = born(dense, operators), f"{other} {has_stand_ins}"
                found = povm.probabilities(ensemble)
                np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=message)
                found = povm.probabilities(ensemble[1])
                np.testing.assert_allclose(found, expected[1], atol=1e-7, err_msg=message)
                found = solve(ensemble).evaluate(povm).confusion_matrix
                np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=message)
                found = povm.probabilities(ensemble, within_span=True)
                expected = born(dense, helstrom(own)[:2])
                np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=message)


@pytest.mark.parametrize("own", KINDS)
def test_a_product_acts_on_the_real_systems(own):
    result, low = solve(made(own, 1, True)[0]), POVM.from_vectors(["r", "l"])
    ket = random_state(np.random.default_rng(3), 2 ** (QUBITS + 1))
    for first, second, product in (
        (whole_operators(result, own), low.operators, result.povm.tensor(low)),
        (low.operators, whole_operators(result, own), low.tensor(result.povm)),
    ):
        expected = [np.vdot(ket, np.kron(a, b) @ ket).real for a in first for b in second]
        np.testing.assert_allclose(product.probabilities(ket), expected, atol=1e-7)


def test_a_product_that_is_too_large_says_so():
    povm = solve(Ensemble(["0", "+"]).copies(40)).povm
    with pytest.warns(OptDetectWarning, match="too large to write out"):
        product = povm.tensor(povm)
    with pytest.raises(InvalidInputError, match="no common basis"):
        product.probabilities("0" * 80)


@pytest.mark.parametrize(("dim", "count"), [(3, 6), (3, 7), (2, 10), (2, 11), (5, 4), (5, 5)])
def test_both_sides_of_the_size_at_which_stand_ins_begin(dim, count):
    own, others = kets(1, 2, dim), kets(2, 3, dim)
    povm = solve(Ensemble(own, PRIORS).copies(count)).povm
    span = np.linalg.qr(np.transpose([power(ket, count) for ket in own]))[0]
    first, second = (density(span.conj().T @ power(ket, count)) for ket in own)
    negative, positive = (span @ np.linalg.eigh(PRIORS[0] * first - PRIORS[1] * second)[1]).T
    written = [power(ket, count) for ket in others]
    expected = np.abs(np.conj([positive, negative]) @ np.transpose(written)).T ** 2
    for states in (Ensemble(others).copies(count), Ensemble(written)):
        np.testing.assert_allclose(
            povm.probabilities(states, within_span=True), expected, atol=1e-9
        )
        np.testing.assert_allclose(povm.probabilities(states).sum(axis=1), 1)


def test_a_state_keeps_its_row_in_other_company():
    a, b, c = [1, 0, 0], [0.8, 0.6, 0], [0.6, 0.8, 0]
    povm = solve(Ensemble([a, b]).copies(7)).povm
    rows = povm.probabilities(Ensemble([b, c]).copies(7))
    np.testing.assert_allclose(rows, [[0.0111, 0.9889], [0.4205, 0.5795]], atol=1e-4)


@pytest.mark.parametrize("count", [7, 14, 15, 40])
@pytest.mark.slow
def test_commuting_copies_take_a_vote_on_any_state(count):
    """Their POVM counts the ones, so its probabilities on a product state are binomial sums."""
    result = solve(Ensemble.from_bloch([[0, 0, 0.6], [0, 0, -0.6]], PRIORS).copies(count))
    label = ("+0r1" * count)[:count]
    chances = reduce(np.convolve, (Statevector.from_label(c).probabilities() for c in label))
    expected = chances[np.arange(count + 1) >= count / 2].sum()
    assert result.povm.probabilities(label)[1] == pytest.approx(expected, abs=1e-9)


def test_wide_copies_meet_labels_and_mixed_copies():
    povm = solve(Ensemble(["0", [0.99, 0.0199**0.5]]).copies(60)).povm
    wide = Ensemble(["0" * 60, "0" * 59 + "+"])
    assert isinstance(wide._source.space, MPSSpace)
    own = povm.probabilities(Ensemble(["0"]).copies(60))[0]
    np.testing.assert_allclose(povm.probabilities(wide)[0], own, atol=1e-10)
    nearly_pure = Ensemble.from_bloch([[0, 0, 1 - 1e-10], [0, 0, 0.5]]).copies(60)
    np.testing.assert_allclose(povm.probabilities(nearly_pure)[0], own, atol=1e-8)


def test_many_samples_use_their_overlaps():
    """Beyond 64 states the stand-ins come from the Gram matrix."""
    known, new = kets(1, 80, 5), kets(2, 70, 5)
    labels = ["a", "b"] * 40
    compact = solve(Ensemble(known, labels=labels).copies(5).merged()).povm
    written = solve(Ensemble([power(k, 5) for k in known], labels=labels).merged()).povm
    np.testing.assert_allclose(
        compact.probabilities(Ensemble(new).copies(5), within_span=True),
        written.probabilities(Ensemble([power(k, 5) for k in new]), within_span=True),
        atol=1e-6,
    )


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("amplitude", [0.2, 0.6, 2.5])
def test_coherent_states_with_another_cutoff(amplitude, count, tmp_path):
    """The best POVM for ±α lies in the span of the even and the odd cat state."""
    solve(library.psk(2, 0.5).copies(count)).save(tmp_path / "saved")
    povm, other = DiscriminationResult.load(tmp_path / "saved").povm, library.psk(2, amplitude)
    near, far = np.exp(-count * (np.array([-0.5, 0.5]) + amplitude) ** 2 / 2)
    overlap = np.exp(-count / 2)
    even, odd = (near + far) / (2 + 2 * overlap) ** 0.5, (near - far) / (2 - 2 * overlap) ** 0.5
    right, wrong = (even + odd) ** 2 / 2, (even - odd) ** 2 / 2
    found = povm.probabilities(other.copies(count), within_span=True)
    np.testing.assert_allclose(found, [[right, wrong], [wrong, right]], atol=1e-9)
    score = solve(other.copies(count)).evaluate(povm)
    np.testing.assert_allclose(
        score.confusion_matrix[0], povm.probabilities(other.copies(count)[0]), atol=1e-9
    )


def test_a_product_of_optical_povms_takes_other_pulses_that_fit_its_levels():
    povm = solve(library.psk(2, 0.5)).povm
    single = povm.probabilities(library.psk(2, 0.6))[0]
    found = povm.tensor(povm).probabilities(library.psk(2, 0.6).copies(2))[0]
    np.testing.assert_allclose(found, np.kron(single, single), atol=1e-9)
    with pytest.raises(InvalidInputError, match="higher cutoff"):
        povm.tensor(povm).probabilities(library.psk(2, 3).copies(2))


@pytest.mark.parametrize("count", [1, 3])
def test_overlaps_alone_give_no_common_basis(count, tmp_path):
    first, second = (Ensemble.from_gram([[1, c], [c, 1]]).copies(count) for c in (0.6, 0.7))
    solve(first).save(tmp_path / "saved")
    result = DiscriminationResult.load(tmp_path / "saved")
    assert solve(first).evaluate(result.povm).is_optimal
    np.testing.assert_allclose(result.povm.probabilities(first[0]), result.confusion_matrix[0])
    with pytest.raises(OptDetectWarning if count == 1 else InvalidInputError, match="no common"):
        solve(second).evaluate(result.povm)
    with pytest.raises(InvalidInputError, match="no common basis"):
        result.povm.probabilities(Ensemble.from_gram(np.eye(3)).copies(count))


def test_plain_numbers_are_stand_ins_only_with_a_warning():
    result = solve(Ensemble(["0", "+"]).copies(11))
    with pytest.warns(OptDetectWarning, match="one of its stand-ins"):
        row = result.povm.probabilities(result.ensemble[0].data)
    np.testing.assert_allclose(row, result.confusion_matrix[0])


@pytest.mark.parametrize(
    ("own", "other", "words"),
    [
        (Ensemble(["0", "+"]).copies(11), "0", "11 copies of a qubit.*dimension 2"),
        (Ensemble(["0", "+"]).copies(11), Ensemble(["0", "+"]).copies(12), "11 copies.*12 copies"),
        (Ensemble(kets(1, 2, 3)).copies(7), Ensemble(kets(1, 2, 3)).copies(6), "7 copies.*6 subs"),
        (library.psk(2, 0.5), "0", "1 optical mode.*dimension 2"),
        (library.psk(2, 0.5), library.psk(2, 0.6).copies(3), "1 optical mode.*3 copies"),
    ],
)
def test_another_system_is_refused_in_the_users_terms(own, other, words):
    with pytest.raises(InvalidInputError, match=words) as caught:
        solve(own).povm.probabilities(other)
    assert not any(f"dimension {dim}" in str(caught.value) for dim in (16, 17, 729))


def test_the_span_is_that_of_the_states_also_where_the_povm_reaches_further():
    states = kets(1, 2, 4)
    inside, outside = np.split(np.linalg.svd(np.conj(states))[2].conj(), 2)
    for povm in (
        solve(states, strategy=MinimumError(ppt=[0])).povm,
        square_root_measurement(states),
    ):
        found = povm.probabilities(0.6 * inside[0] + 0.8 * outside[0], within_span=True)
        np.testing.assert_allclose(found, 0.36 * povm.probabilities(inside[0]), atol=1e-12)


def lossy(povm, place):
    """The same detector, if it clicks only four times in five."""
    elements = [(label, 0.8 * operator) for label, operator in zip(povm.labels, povm.operators)]
    elements.insert(place, ("inconclusive", 0.2 * np.eye(povm.dim)))
    return POVM([each for _, each in elements], labels=[label for label, _ in elements])


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(
    "strategy", [None, "minimax", "exclusion", "neyman-pearson:0.1", "unambiguous"]
)
def test_no_click_is_no_right_answer(strategy, place):
    result = solve(dict(zip("ab", kets(1, 2, 2))), PRIORS, strategy=strategy)
    score = result.evaluate(lossy(result.povm, place))
    assert score.objective_value == pytest.approx(0.8 * result.objective_value)
    assert (score.feasible, score.is_optimal) == (True, False)
    np.testing.assert_allclose(score.confusion_matrix.sum(axis=1), 1)
    assert ("inconclusive" in str(score)) == (strategy != "unambiguous")


@pytest.mark.parametrize("strategy", [BayesCost([[0, 1], [2, 0]]), Custom([[1, 0], [0, 2]])])
def test_no_click_needs_a_price_where_the_user_sets_them(strategy):
    result = solve(["0", "+"], strategy=strategy)
    with pytest.raises(InvalidInputError, match="does not say what that adds"):
        result.evaluate(lossy(result.povm, 2))
