import pickle
import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    PauliError,
    PauliLindbladError,
    amplitude_damping_error,
    depolarizing_error,
)
from qiskit_aer.primitives import SamplerV2

from qiskit_optdetect import (
    POVM,
    Ensemble,
    InvalidInputError,
    OptDetectError,
    OptDetectWarning,
    library,
    square_root_measurement,
)
from qiskit_optdetect.execution import statistics
from qiskit_optdetect.strategies import (
    BayesCost,
    ErrorMargin,
    MinimumError,
)
from tests.reference import assert_drawn_from, random_problem, solve

MIXED = solve(*random_problem(3, 4, 2))
SIX = solve(library.six_state())


def strong_noise():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cx")
    model.add_quantum_error(
        amplitude_damping_error(0.2).expand(depolarizing_error(0, 1)), "cx", [1, 0], warnings=False
    )
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.1), "measure")
    model.add_readout_error([[0.95, 0.05], [0.2, 0.8]], [1])
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "where",
    [
        {},
        {"backend": AerSimulator(method="statevector")},
        {"backend": AerSimulator(method="density_matrix")},
        {"backend": AerSimulator(method="matrix_product_state")},
        {"backend": BasicSimulator()},
        {"sampler": SamplerV2(seed=1)},
        {"sampler": StatevectorSampler(seed=1)},
        {"sampler": BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1})},
    ],
)
def test_counts_follow_the_confusion_matrix(where):
    run = MIXED.verify(3001, seed=1, **where)
    assert run.counts.sum(axis=1).tolist() == [3001] * 4
    for counts, row in zip(run.counts, MIXED.confusion_matrix):
        assert_drawn_from(counts, row)
    assert run.success_rate == pytest.approx(MIXED.ensemble.priors @ run.counts.diagonal() / 3001)
    assert run.predicted == run.ideal == pytest.approx(MIXED.success_probability)
    assert (run.noisy, run.consistent) == (None, True)


@pytest.mark.slow
@pytest.mark.parametrize("qubits", [1, 2, 3, 7])
def test_states_are_prepared_exactly(qubits):
    ensemble = library.random_ensemble(2, 2**qubits, seed=1)
    result = solve(ensemble)
    pubs = result.verification_pubs(10, circuit=result.to_circuit("analytic"))
    for (circuit, _, _), row in zip(pubs, result.confusion_matrix):
        chances = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()
        table = result.to_circuit("analytic").metadata["outcomes"]
        np.testing.assert_allclose(np.bincount(table, chances), row, atol=1e-9)


@pytest.mark.slow
def test_a_failed_simulation_is_named():
    with pytest.raises(OptDetectError, match="no usable shots"):
        MIXED.verify(10, backend=AerSimulator(method="stabilizer"))


@pytest.mark.slow
def test_a_seed_repeats_a_run():
    first, again, other = (MIXED.verify(300, seed=seed).counts for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, SamplerV2(seed=1), StatevectorSampler(seed=1)])
def test_equal_states_get_independent_shots(sampler):
    counts = (
        solve(["+", "+", "+", "0", "1"], [0.1] * 3 + [0.35] * 2)
        .verify(sampler=sampler, seed=1)
        .counts
    )
    assert len(set(counts[:3, 3])) > 1


@pytest.mark.slow
def test_aer_does_not_repeat_the_shots_of_a_dynamic_circuit():
    pubs = SIX.verification_pubs(5000, circuit=SIX.to_circuit("dynamic"))
    assert {shots for _, _, shots in pubs} == {1667}
    assert SIX.analyze(SamplerV2(seed=1).run(pubs).result()).consistent


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dynamic"])
@pytest.mark.parametrize("simulation", ["density_matrix", "statevector"])
def test_the_noisy_prediction_is_what_aer_samples(method, simulation):
    backend = AerSimulator(noise_model=strong_noise(), method=simulation)
    run = SIX.verify(4000, backend=backend, circuit=SIX.to_circuit(method), seed=1)
    assert run.consistent
    assert run.confidence_interval[1] < run.ideal == pytest.approx(1 / 3)
    assert run.predicted == run.noisy
    assert all(word in str(run) for word in ("ideal", "with noise", "observed"))


def test_a_samplers_own_noise_is_predicted():
    sampler = SamplerV2(seed=1, options={"backend_options": {"noise_model": strong_noise()}})
    run = MIXED.verify(3000, sampler=sampler, seed=1)
    assert run.consistent
    assert run.noisy < run.ideal - 0.02


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, strong_noise()], ids=["ideal", "noisy"])
def test_a_wrong_circuit_is_exposed(noise):
    circuit = MIXED.to_circuit()
    wrong = circuit.copy_empty_like()
    wrong.ry(0.3, 0)
    run = MIXED.verify(
        circuit=wrong.compose(circuit), backend=AerSimulator(noise_model=noise), seed=1
    )
    assert not run.consistent
    assert "NOT consistent" in str(run)


@pytest.mark.slow
def test_the_two_halves_work_in_different_processes(tmp_path):
    MIXED.save(tmp_path / "result")
    job_result = SamplerV2(seed=1).run(MIXED.verification_pubs(500, seed=1)).result()
    (tmp_path / "job").write_bytes(pickle.dumps(job_result))
    code = (
        "import pickle; from qiskit_optdetect import DiscriminationResult as R\n"
        "print(R.load('result').analyze(pickle.load(open('job', 'rb'))).counts.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == str(MIXED.analyze(job_result).counts.tolist())


@pytest.mark.slow
@pytest.mark.parametrize(
    "pair",
    [
        (BayesCost([[0, 1], [1, 0]]), BayesCost([[0, 1], [5, 0]])),
        (ErrorMargin(0.01), ErrorMargin(0.05)),
    ],
)
def test_a_job_for_other_strategy_parameters_is_refused(pair):
    ran, other = (solve(["0", "+"], strategy=strategy) for strategy in pair)
    job_result = SamplerV2().run(ran.verification_pubs(20)).result()
    assert ran.analyze(job_result).shots == 20
    with pytest.raises(InvalidInputError, match="another result"):
        other.analyze(job_result)


def test_the_wrong_job_is_refused():
    pubs = SIX.verification_pubs(50)
    results = list(SamplerV2().run(pubs).result())
    assert SIX.analyze(results[::-1]).shots == 50
    for result, job, message in [
        (MIXED, results, "another result"),
        (SIX, results[1:], "missing"),
        (SIX, results + results[-1:], "repeated"),
        (SIX, [], "missing"),
        (SIX, {"00": 5}, "under each state's label"),
        (SIX, [object()], "does not come from"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            result.analyze(job)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "shots"),
        ({"shots": 1e3}, "integer"),
        ({"seed": -1}, "seed"),
        ({"backend": SamplerV2()}, "BackendV2"),
        ({"sampler": AerSimulator()}, "Sampler V2"),
        ({"circuit": MIXED.to_circuit()}, "this result"),
        ({"circuit": SIX.to_circuit("dynamic"), "sampler": StatevectorSampler()}, "feed-forward"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InvalidInputError, match=message):
        SIX.verify(**options)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [3, 40, 2000])
@pytest.mark.parametrize("result", [MIXED, solve(["0", [0.05, 0.99875j]], normalize=True), SIX])
def test_the_statistics_keep_their_promises(result, shots):
    """A test of the formulas alone, so here the counts are drawn and not measured."""
    rng, table = np.random.default_rng(shots), result.confusion_matrix
    weights = np.diag(result.ensemble.priors)
    draws = rng.multinomial(shots, table / table.sum(axis=1, keepdims=True), (1000, len(table)))
    intervals = np.array([statistics.interval(weights[None], counts) for counts in draws])
    covered = (intervals[:, 0] <= result.success_probability) & (
        result.success_probability <= intervals[:, 1]
    )
    assert covered.mean() >= 0.93
    if shots == 2000 and result is MIXED:
        assert covered.mean() <= 0.97
    alarms = np.array([statistics.p_value(counts, table, weights) for counts in draws]) < 0.02
    assert alarms.mean() <= 0.035


def test_one_forbidden_outcome_is_inconsistent():
    counts = np.array([[9999, 1], [0, 10_000]])
    assert statistics.p_value(counts, np.eye(2), np.eye(2) / 2) < 1e-3
    assert statistics.p_value(10_000 * np.eye(2, dtype=int), np.eye(2), np.eye(2) / 2) == 1


@pytest.mark.parametrize("width", [2, 14])
@pytest.mark.parametrize("is_measured", [False, True])
def test_spare_classical_bits_do_not_matter(width, is_measured):
    circuits = [QuantumCircuit(width, 5), QuantumCircuit(width, 7)]
    circuits[1].ry(1.1, 0)
    circuits[1].cx(0, 1)
    if is_measured:
        circuits[1].measure(0, 3)
    assert solve(circuits).verify(500, seed=1).consistent


@pytest.mark.parametrize(
    "error",
    [
        PauliError(["II", "XI", "YZ"], [0.8, 0.15, 0.05]),
        PauliLindbladError(["IX", "ZY"], [0.2, 0.05]),
    ],
    ids=["Pauli", "Lindblad"],
)
@pytest.mark.filterwarnings("ignore:.*lose over half")
def test_pauli_errors_are_predicted_as_aer_applies_them(error):
    model = NoiseModel(["u", "cx"])
    model.add_all_qubit_quantum_error(error, "cx")
    backend, result = AerSimulator(noise_model=model), solve(*random_problem(4, 4))
    ours = result.verify(4000, backend=backend, seed=1)
    pubs = result.verification_pubs(4000, backend=backend)
    aers = result.analyze(SamplerV2.from_backend(backend, seed=1).run(pubs).result())
    assert (ours.consistent, aers.consistent, ours.noisy < ours.ideal - 0.05) == (True,) * 3


def test_a_job_belongs_to_one_strategy():
    free, local = (solve(library.bell(), strategy=MinimumError(ppt=ppt)) for ppt in (None, [0]))
    job = SamplerV2(seed=1).run(free.verification_pubs(20)).result()
    with pytest.raises(InvalidInputError, match="another result"):
        local.analyze(job)
    for pub in job:
        del pub.metadata["circuit_metadata"]["optdetect_verification"]["problem"]
    assert free.analyze(job).consistent
    with pytest.warns(OptDetectWarning, match="other ppt"):
        local.analyze(job)


def test_stand_ins_are_no_qubits():
    ensemble = Ensemble(["0", "+"]).copies(11)
    result = solve(ensemble)
    with pytest.raises(InvalidInputError, match="11 copies of a qubit"):
        result.evaluate(POVM.from_vectors(["0", "1"]))
    with pytest.raises(InvalidInputError, match="11 copies of a qubit"):
        result.povm.probabilities("0")
    assert result.evaluate(square_root_measurement(ensemble)).is_optimal
    with pytest.warns(OptDetectWarning, match="stand-ins"):
        solve(Ensemble.from_gram([[1, 0.5], [0.5, 1]])).evaluate(POVM.from_vectors(["0", "1"]))
