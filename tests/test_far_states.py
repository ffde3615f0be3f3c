"""A POVM on states far from its own, on very many samples, and on several optical modes."""

import warnings

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, CZGate, SwapGate, iSwapGate
from qiskit.quantum_info import DensityMatrix, random_statevector
from scipy.stats import binom

from qiskit_optdetect import (
    POVM,
    ChannelDiscrimination,
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    library,
    square_root_measurement,
)
from qiskit_optdetect.core import limits
from qiskit_optdetect.strategies import FixedInconclusive
from tests.devices.stand_ins import awkward_noise, told


def povm_of(states, **options):
    return OptimalDiscrimination(states, **options).solve().povm


@pytest.mark.parametrize("axis", [(0, 0, 1), (0.48, 0.6, -0.64)])
@pytest.mark.parametrize("ones", [(0.05, 0.1), (0.1, 0.05), (0.1, 0.02, 0.3)])
@pytest.mark.parametrize("count", [8, 30])
def test_commuting_copies_give_the_classical_answer_far_away(axis, ones, count):
    def copies(chances):
        return Ensemble.from_bloch(np.outer(1 - 2 * np.array(chances), axis)).copies(count)

    counts = np.arange(count + 1)
    answers = np.argmax([binom.logpmf(counts, count, chance) for chance in ones], axis=0)
    expected = np.bincount(answers, binom.pmf(counts, count, 0.9), len(ones))
    for within_span in (False, True):
        found = povm_of(copies(ones)).probabilities(copies([0.9]), within_span=within_span)
        assert found[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("strategy", [None, "minimax"])
def test_unresolved_directions_warn_and_lie_outside_the_span(strategy):
    own = Ensemble.from_bloch([[0, 0, 0.9], [0.1, 0, 0.8]]).copies(30)
    povm, far = povm_of(own, strategy=strategy), Ensemble.from_bloch([[0, 0, -0.8]]).copies(30)
    assert povm.probabilities(own, within_span=True).sum(axis=1) == pytest.approx(1, abs=1e-9)
    with pytest.warns(OptDetectWarning, match="too faint to decide"):
        assert povm.probabilities(far, within_span=True).sum() < 0.01


def test_a_product_keeps_the_span_of_each_factor():
    part, qubit = povm_of(["00", "0+"]), POVM.from_vectors(["+", "-"])
    for product, outside, inside in [
        (part.tensor(qubit), "100", "011"),
        (qubit.tensor(part), "010", "101"),
    ]:
        totals = product.probabilities(Ensemble([outside, inside]), within_span=True).sum(axis=1)
        assert totals == pytest.approx([0, 1])
        assert product.probabilities(outside).sum() == pytest.approx(1)
    own, other = Ensemble(["0", "r"]).copies(11), Ensemble(["+"]).copies(11)
    alone = povm_of(own).probabilities(other, within_span=True).sum()
    assert povm_of(own)._measurement._span_rows(True).shape == (2, 2**11)
    assert alone < 0.01


def test_a_stack_with_the_outcome_last_is_named():
    stack = np.dstack([np.outer(ket, ket) for ket in ([0.8, 0.6], [-0.6, 0.8])])
    with pytest.raises(InvalidInputError, match="moveaxis"):
        POVM(stack)
    with pytest.warns(OptDetectWarning, match="moveaxis"):
        POVM.from_kraus(stack)
    assert POVM(np.moveaxis(stack, -1, 0)).probabilities("+") == pytest.approx([0.98, 0.02])


def rewritten(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(path, **arrays)


def test_load_warns_of_a_large_gap(tmp_path):
    OptimalDiscrimination(["0", "+"]).solve().save(tmp_path / "a.npz")
    rewritten(tmp_path / "a.npz", lambda arrays: arrays.update(povm_rows=arrays["povm_rows"][::-1]))
    with pytest.warns(OptDetectWarning, match="certified gap 0.71"):
        DiscriminationResult.load(tmp_path / "a.npz")


@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize("damage", [None, lambda x: x[:1], lambda x: x[:, :1], np.ravel])
def test_damaged_entries_of_a_space_are_refused(damage, repeats, tmp_path):
    ensemble = Ensemble(library.random_ensemble(3, 3, seed=1), labels=["a", "a", "b"]).copies(8)
    result = OptimalDiscrimination(ensemble.merged().copies(repeats)).solve()
    result.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as archive:
        keys = [key for key in archive if key.startswith("space_")]
    assert len(keys) == 2
    for key in keys:
        result.save(tmp_path / "a.npz")
        rewritten(
            tmp_path / "a.npz", lambda x, k=key: x.update({k: damage(x[k])}) if damage else x.pop(k)
        )
        with pytest.raises(InvalidInputError, match="damaged"):
            DiscriminationResult.load(tmp_path / "a.npz")


@pytest.mark.parametrize(("features", "count"), [(2, 12), (3, 3), (5, 7), (12, 4)])
def test_many_samples_score_as_their_overlaps_say(features, count):
    rng = np.random.default_rng(0)
    known, new = (rng.normal(size=(n, features, 2)) @ [1, 1j] for n in (70, 300))
    known, new = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (known, new))
    result = OptimalDiscrimination(
        Ensemble(known, labels=[0, 1] * 35).copies(count).merged()
    ).solve()
    assert result.certificate.gap < 1e-11
    copies = Ensemble(new).copies(count)
    scores = result.povm.probabilities(copies, within_span=True)
    assert len(copies) == 300
    assert "_source" not in vars(copies)
    few = result.povm.probabilities(Ensemble(new[-5:]).copies(count), within_span=True)
    assert scores[-5:] == pytest.approx(few, abs=1e-7)
    # The squared length of a projection on the known copies follows from the overlaps alone.
    gram, crossed = (known.conj() @ known.T) ** count, (known.conj() @ new.T) ** count
    inside = np.vecdot(crossed.T, (np.linalg.pinv(gram, 1e-12, hermitian=True) @ crossed).T).real
    assert scores.sum(axis=1) == pytest.approx(inside, abs=1e-6)
    assert copies.ranks == (1,) * 300


@pytest.mark.parametrize(
    ("positions", "photons"), [(2, 0.3), (3, 1.0), (4, 0.01), (64, 2.0), (300, 1.0)]
)
def test_pulse_positions_have_their_closed_form(positions, photons):
    overlap = np.exp(-photons)
    root = np.sqrt(1 + (positions - 1) * overlap) + (positions - 1) * np.sqrt(1 - overlap)
    result = OptimalDiscrimination(library.coherent(photons**0.5 * np.eye(positions))).solve()
    assert result.success_probability == pytest.approx((root / positions) ** 2, abs=1e-9)


def test_codewords_written_out_or_not_agree(tmp_path):
    words = np.array([[0.5, 0.2j], [-0.3, 0.6], [0.1j, 0]])
    padded = np.pad(words, [(0, 0), (0, 9)], constant_values=0.4)
    values = [
        OptimalDiscrimination(library.coherent(rows)).solve().objective_value
        for rows in (words, padded)
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-9)
    # A mode that is the same in all states tells nothing, however noisy it is.
    with warnings.catch_warnings(action="ignore", category=OptDetectWarning):
        noisy = library.coherent([[0.5, 0], [-0.5j, 0]], thermal_photons=0.02, cutoff=8)
        alone = library.coherent([0.5, -0.5j], thermal_photons=0.02, cutoff=8)
        both, one = (OptimalDiscrimination(each).solve() for each in (noisy, alone))
        both.save(tmp_path / "a.npz")
        assert DiscriminationResult.load(tmp_path / "a.npz").objective_value == pytest.approx(
            one.objective_value
        )
    assert np.diag(noisy[0].data)[1].real > 0.1  # Mode 0 is the first subsystem.
    with pytest.raises(InvalidInputError, match="6 modes"):
        library.coherent(np.eye(6), thermal_photons=0.1)


def test_an_optical_povm_takes_a_fock_matrix_with_another_cutoff():
    povm, state = povm_of(library.psk(3, 0.6)), library.coherent([0.3j], cutoff=40)
    own_matrix = np.array(DensityMatrix(state[0]).data)
    assert povm.probabilities(own_matrix) == pytest.approx(povm.probabilities(state)[0])
    with pytest.raises(InvalidInputError, match="cutoff="):
        povm.probabilities(Ensemble([own_matrix]))


def test_large_requests_are_refused_under_a_memory_limit(monkeypatch):
    monkeypatch.setattr(limits, "_machine_memory", lambda: 2**32)
    many = Ensemble(np.tile(library.random_ensemble(15_000, 4, seed=1), (2, 1)))
    srm = square_root_measurement(many)
    for call in (
        lambda: OptimalDiscrimination(many.copies(200)),
        lambda: many.mutual_information(srm),
        lambda: library.psk(10**10, 1),
        lambda: library.qam(10**10, 1),
        lambda: library.psk(4, 1e200),
        lambda: library.coherent([[1e200] * 9, [0] * 9]),
        lambda: library.change_point(10**4),
    ):
        with pytest.raises(InvalidInputError):
            call()


def test_mixed_copies_take_one_large_ket(monkeypatch):
    monkeypatch.setattr(limits, "_machine_memory", lambda: 2**32)
    povm, single = (
        povm_of(Ensemble.from_bloch([[0, 0, 0.5], [0.4, 0, 0.3]]).copies(15)),
        random_statevector(2, seed=1),
    )
    ket = np.ones(1)
    for _ in range(15):
        ket = np.kron(ket, single.data)
    assert povm.probabilities(ket) == pytest.approx(
        povm.probabilities(Ensemble([single]).copies(15))[0]
    )


def test_the_closest_of_many_mixed_states_gives_the_exponent():
    states = library.random_ensemble(12, 3, rank=2, seed=2).states
    pairs = [Ensemble([a, b]).chernoff_exponent() for i, a in enumerate(states) for b in states[:i]]
    assert Ensemble(states).chernoff_exponent() == pytest.approx(min(pairs))


def test_never_answering_needs_no_quiet_device():
    result, device = (
        OptimalDiscrimination(["0", "+"], strategy=FixedInconclusive(1.0)).solve(),
        told(awkward_noise()),
    )
    for circuit in (
        result.to_circuit("noise_aware", backend=device),
        result.tune(30, backend=device),
    ):
        assert result.verify(50, backend=device, circuit=circuit).inconclusive_rate == 1


def test_channels_get_the_true_cause():
    assert ChannelDiscrimination(["Y", "-Y", "iY"]).solve().success_probability == pytest.approx(
        1 / 3
    )
    with pytest.raises(InvalidInputError, match="Side by side"):
        ChannelDiscrimination([CXGate(), CZGate(), SwapGate(), iSwapGate()], uses=2, adaptive=True)
