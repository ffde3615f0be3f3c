"""States from Qiskit's counts, and the test of a lab that starts from them."""

import json
from functools import reduce
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    Statevector,
    random_density_matrix,
    state_fidelity,
)
from qiskit_aer.noise import depolarizing_error
from qiskit_aer.primitives import SamplerV2

from qiskit_optdetect import (
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    Verification,
)

BASES = {"Z": {"0": 850, "1": 150}, "X": {"0": 1600, "1": 400}, "Y": {"0": 60, "1": 40}}
TURNS = {
    "Z": np.eye(2),
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, -1j], [1, 1j]]) / 2**0.5,
}


def bloch(state):
    return [state.expectation_value(Pauli(name)).real for name in "XYZ"]


def qubit(x, y, z):
    return np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]) / 2


def turns(width):
    return {"".join(b): reduce(np.kron, map(TURNS.get, b)) for b in product("XYZ", repeat=width)}


def tomography(state, shots, rng):
    width, bases = len(state).bit_length() - 1, {}
    for basis, turn in turns(width).items():
        chances = (turn @ state @ turn.conj().T).diagonal().real.clip(0)
        drawn = rng.multinomial(shots, chances / chances.sum())
        bases[basis] = {f"{bits:0{width}b}": int(n) for bits, n in enumerate(drawn) if n}
    return bases


def test_one_qubit_with_its_own_total_in_each_basis(tmp_path):
    path = tmp_path / "counts.json"
    for content in ({"a": BASES}, {"states": {"a": BASES}}, [{"name": "a", "counts": BASES}]):
        path.write_text(json.dumps(content))
        for ensemble in (Ensemble.from_counts({"a": BASES}), Ensemble.from_file(path)):
            assert ensemble.labels == ("a",)
            assert bloch(ensemble[0]) == pytest.approx([0.6, 0.2, 0.7], abs=1e-12)


def test_the_order_of_qubits_on_aer():
    circuit = QuantumCircuit(3)
    circuit.ry(0.7, 0), circuit.rx(2.0, 1), circuit.cx(0, 2), circuit.s(2), circuit.ry(1.1, 2)
    bases, circuits = list(turns(3)), []
    for basis in bases:
        turned = circuit.copy()
        for index, letter in enumerate(reversed(basis)):
            if letter == "Y":
                turned.sdg(index)
            if letter != "Z":
                turned.h(index)
        turned.measure_all()
        circuits.append(turned)
    arrays = [each.data.meas for each in SamplerV2(seed=1).run(circuits, shots=500).result()]
    forms = [
        arrays,
        [each.get_counts() for each in arrays],
        [each.get_int_counts() for each in arrays],
    ]
    ensemble = Ensemble.from_counts([dict(zip(bases, form)) for form in forms])
    assert min(state_fidelity(state, Statevector(circuit)) for state in ensemble) > 0.995


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_likelihood_is_that_of_a_plain_cvxpy_model(rank):
    bases = tomography(random_density_matrix(4, rank, seed=rank).data, 60, np.random.default_rng(1))
    seen = [(turns(2)[b][int(bits, 2)], n) for b in bases for bits, n in bases[b].items()]
    state = cp.Variable((4, 4), hermitian=True)
    likelihood = sum(n * cp.log(cp.real(bra @ state @ bra.conj())) for bra, n in seen)
    best = cp.Problem(cp.Maximize(likelihood), [state >> 0, cp.trace(state) == 1]).solve(
        cp.CLARABEL
    )
    state.value = DensityMatrix(Ensemble.from_counts([bases])[0]).data
    assert likelihood.value == pytest.approx(best, abs=1e-3)


def test_five_qubits():
    state = random_density_matrix(32, 1, seed=5)
    bases = tomography(state.data, 200, np.random.default_rng(0))
    estimate, all_turns = DensityMatrix(Ensemble.from_counts([bases])[0]).data, turns(5)
    seen = [(all_turns[b][int(bits, 2)], n) for b in bases for bits, n in bases[b].items()]
    bras, counts = map(np.array, zip(*seen))
    ratios = counts / counts.sum() / np.vecdot(bras, bras @ estimate).real
    # At the maximum, no direction raises the likelihood faster than the estimate itself.
    assert np.linalg.eigvalsh((bras.conj().T * ratios) @ bras)[-1] == pytest.approx(1, abs=1e-5)


def test_polariser_counts_of_a_pure_state_have_the_same_estimate():
    table = dict(zip("HVDARL", np.array([[20, 0, 14, 6, 7, 13]]).T))
    bases = {"Z": {"0": 20}, "X": {"0": 14, "1": 6}, "Y": {"0": 7, "1": 13}}
    ensemble = Ensemble.from_table(table)
    assert ensemble.ranks == (1,)
    assert ensemble[0].equiv(Ensemble.from_counts([bases])[0])
    with pytest.warns(OptDetectWarning, match="project=True moved"):
        projected = Ensemble.from_table(table, project=True)
    assert bloch(projected[0]) == pytest.approx(np.array([0.4, -0.3, 1]) / 1.25**0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": None}, r"counts\['a'\] lacks 1 of the 3 bases, such as 'Y'"),
        ({"Y": {"00": 5}}, "outcome '00', but the basis has 1"),
        ({"Y": {"0": -5}}, "count -5"),
        ({"Y": {"0": float("nan")}}, "count nan"),
        ({"Y": {}}, "no shots"),
        ({"Y": [5, 5]}, "is a list"),
        ({"XX": {"00": 5}}, "basis 'XX'"),
        ({"I": {"0": 5}}, "basis 'I'"),
    ],
)
def test_bad_counts(change, message):
    bases = {key: value for key, value in {**BASES, **change}.items() if value is not None}
    with pytest.raises(InvalidInputError, match=message):
        Ensemble.from_counts({"a": bases})


def test_one_state_needs_a_list():
    with pytest.raises(InvalidInputError, match="list or a dict of states"):
        Ensemble.from_counts(BASES)


def test_resampling_has_the_binomial_scatter(tmp_path):
    ensemble = Ensemble.from_counts({"a": BASES, "b": {**BASES, "Z": {"0": 5, "1": 5}}}, [0.3, 0.7])
    OptimalDiscrimination(ensemble).solve().save(tmp_path / "result")
    loaded = DiscriminationResult.load(tmp_path / "result").ensemble
    assert loaded.resampled(3)["a"] == ensemble.resampled(3)["a"]
    assert list(loaded.resampled().priors) == [0.3, 0.7]
    vectors = [bloch(loaded.resampled(seed)["a"]) for seed in range(200)]
    expected = np.sqrt((1 - np.array([0.6, 0.2, 0.7]) ** 2) / [2000, 100, 1000])
    assert np.std(vectors, axis=0) == pytest.approx(expected, rel=0.2)


def alarms(states, repeats, loss=0.0, strategy=None):
    rng, count = np.random.default_rng(7), 0
    for _ in range(repeats):
        ensemble = Ensemble.from_counts([tomography(state, 1000, rng) for state in states])
        result = OptimalDiscrimination(ensemble, strategy=strategy).solve()
        chances = result.povm.probabilities(Ensemble(states))
        chances[:, :2] += loss * (1 - 2 * np.eye(2))
        count += not result.analyze(rng.multinomial(10_000, chances)).consistent
    return count


def test_a_perfect_lab_passes_and_a_lossy_one_is_caught():
    states = [qubit(0.04, 0.02, 0.924), qubit(0.91, -0.04, 0.06)]
    assert alarms(states, 60) <= 1
    assert alarms(states, 20, loss=0.08) == 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qiskit_optdetect.OptDetectWarning")
@pytest.mark.parametrize(
    ("states", "repeats", "strategy"),
    [
        ([qubit(0, 0, 1), qubit(0, 0, -1)], 60, None),
        ([qubit(0, 0, 1), qubit(0.6, 0.8, 0)], 60, "unambiguous"),
        ([qubit(0.1, 0.2, 0.3)] * 2, 60, None),
        ([random_density_matrix(4, seed=1).data] * 2, 12, None),
    ],
    ids=["orthogonal", "no errors", "equal", "equal pairs"],
)
def test_degenerate_labs_pass(states, repeats, strategy):
    assert alarms(states, repeats, strategy=strategy) <= 1


def test_the_verdict_says_whether_the_scatter_was_followed(tmp_path):
    ensemble = Ensemble.from_counts([BASES, {**BASES, "Z": {"0": 5, "1": 5}}])
    table = [[700, 300], [400, 600]]
    run = OptimalDiscrimination(ensemble).solve().analyze(table)
    run.save(tmp_path / "run")
    assert "but the scatter of the estimated states" in str(run)
    assert Verification.load(tmp_path / "run").p_value == run.p_value
    rates = Ensemble.from_table({f"{name} [cps]": [5, 3 + k] for k, name in enumerate("HVDARL")})
    for other, remedy in [
        (ensemble.copies(2), "Resample first"),
        (ensemble.evolve(depolarizing_error(0.1, 1)), "Resample first"),
        (rates, "how many events"),
    ]:
        OptimalDiscrimination(other).solve().save(tmp_path / "result")
        run = DiscriminationResult.load(tmp_path / "result").analyze(table)
        assert "scatter of these estimates is not known" in str(run)
        with pytest.raises(InvalidInputError, match=remedy):
            other.resampled()
