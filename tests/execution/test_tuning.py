"""Choosing a circuit from shots on a device that hides its noise."""

import io

import numpy as np
import pytest
from qiskit import qpy
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_optdetect import Ensemble, InvalidInputError, decode_counts, library
from qiskit_optdetect.execution import jobs, statistics, tuning
from qiskit_optdetect.strategies import BayesCost, Exclusion, Unambiguous
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.layout.placement import Site
from tests.devices.ibm_stand_in import connect
from tests.devices.stand_ins import Secretive, awkward_noise, told, true_success
from tests.reference import solve
from tests.wide_states import four_products, ghz, products

pytestmark = pytest.mark.slow
FIVE, MODEL = solve(library.random_ensemble(5, 4, seed=1)), awkward_noise()


def test_it_comes_close_to_knowing_the_model_in_one_batch(caplog):
    informed = FIVE.to_circuit("noise_aware", backend=told(MODEL))
    for seed in range(4):
        device = Secretive(MODEL, seed=seed)
        tuned = FIVE.tune(backend=device)
        success = true_success(FIVE, tuned, MODEL)
        assert success > informed.metadata["noisy_success_probability"] - 0.015
        assert tuned.metadata["measured_success_probability"] == pytest.approx(success, abs=0.045)
        ((circuits, shots),) = device.jobs
        assert f"{len(circuits) * shots:,} shots" in caplog.text


def test_few_shots_learn_no_noise():
    tuned = [FIVE.tune(15, backend=Secretive(seed=seed)) for seed in range(30)]
    assert sum(circuit.metadata["exact"] for circuit in tuned) >= 25  # Luck misleads 1 run in 30.


def test_a_pattern_is_read_anew_on_evidence():
    model = awkward_noise(misreading=(0.0, 0.6))
    result = solve(["0", "1"], [0.3, 0.7])
    # The exact circuit's own reading has the success 0.58, and always answering "1" has 0.7.
    assert true_success(result, result.tune(backend=Secretive(model)), model) > 0.7 - 1e-9
    assert result.tune(3, backend=Secretive(model)).metadata["outcomes"] == [0, 1]


def test_the_measured_figure_is_not_flattered():
    result = solve(library.random_ensemble(8, 2, seed=2))
    errors = []
    for seed in range(25):
        tuned = result.tune(30, backend=Secretive(MODEL, seed=seed))
        assert np.sum(tuned.metadata["measured_counts"], axis=1).tolist() == [10] * 8
        errors.append(
            tuned.metadata["measured_success_probability"] - true_success(result, tuned, MODEL)
        )
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 5


@pytest.mark.parametrize("held_out", [0, 1])
def test_the_shots_that_measure_have_no_say_in_the_choice(held_out):
    """The first two thirds read every bit wrong; the others could outvote that evidence."""
    selector = solve(["0", "1"])._circuits
    sent = np.arange(2)[:, None, None]
    bits = np.where(np.arange(30)[:, None] < 20, 1 - sent, sent ^ held_out)
    record = selector.candidates(CircuitRequest(Site()))[-1]
    assert tuning._chosen(selector, [record], [bits], "").decoder.table.tolist() == [1, 0]

    # Here the first two thirds say nothing, and the others would be overwhelming evidence.
    bits = np.where(np.arange(300)[:, None] < 200, np.arange(300)[:, None] % 2, sent ^ held_out)
    chosen = tuning._chosen(selector, [record], [bits], "")
    assert chosen.decoder.table.tolist() == [0, 1]
    assert chosen.tuning.success_probability == 1 - held_out


def test_verify_sees_drift_also_after_qpy_and_through_pubs():
    buffer = io.BytesIO()
    qpy.dump(FIVE.tune(3000, backend=Secretive(MODEL)), buffer)
    (tuned,) = qpy.load(io.BytesIO(buffer.getvalue()))
    steady = FIVE.verify(backend=Secretive(MODEL, seed=1), circuit=tuned)
    assert steady.predicted == pytest.approx(tuned.metadata["measured_success_probability"])
    assert (steady.consistent, "has not drifted" in str(steady)) == (True, True)
    drifted = Secretive(awkward_noise(misreading=(0.02, 0.15)))
    assert not FIVE.verify(backend=drifted, circuit=tuned).consistent
    job = BackendSamplerV2(backend=told(MODEL)).run(
        FIVE.verification_pubs(backend=told(MODEL), circuit=tuned)
    )
    assert FIVE.analyze(job.result()).predicted == steady.predicted
    assert decode_counts(tuned, {0: 5}).sum() == 5
    other = solve(library.random_ensemble(5, 4, seed=2))
    assert other.verify(circuit=tuned, seed=1).noisy is None


@pytest.mark.parametrize(("earlier", "later"), [(7, 10_000), (333, 10_000), (333, 333), (5000, 40)])
def test_false_alarms_keep_their_level(earlier, later):
    rng = np.random.default_rng(1)
    truth = np.array([[0.7, 0.297, 0.003], [0.2, 0.79, 0.01], [0.0, 0.05, 0.95]])
    p_values = np.array(
        [
            statistics.two_sample_p_value(
                rng.multinomial(later, truth), rng.multinomial(earlier, truth), np.eye(3) / 3
            )
            for _ in range(1000)
        ]
    )
    assert (p_values < 0.001).sum() <= 4
    assert (p_values < 0.05).mean() <= 0.06


def test_wide_products_learn_their_readout():
    model, result = awkward_noise(0.1, misreading=(0.0, 0.3)), solve(four_products(6))
    tuned = result.tune(3000, backend=Secretive(model))
    plain = result.to_circuit(max_two_qubit_gates=0)
    assert tuned.metadata["family"] == "gate-free"
    assert true_success(result, tuned, model) > true_success(result, plain, model) + 0.01


@pytest.mark.parametrize(
    ("states", "strategy", "where"),
    [
        (library.random_ensemble(3, 2, rank=2, seed=1), Exclusion(), {}),
        (library.trine(), BayesCost([[0, 1, 4], [2, 0, 1], [1, 1, 0]]), {"backend": FakeFez()}),
        (products(8, 2), None, {"sampler": StatevectorSampler(seed=1)}),
        (products(8, 2), None, {"backend": FakeFez()}),
        (Ensemble.from_bloch([[0, 0, 0.8], [0.5, 0.4, 0]]).copies(12), None, {}),
    ],
)
def test_it_works_with_the_other_features(states, strategy, where):
    result = solve(states) if strategy is None else solve(states, strategy=strategy)
    tuned = result.tune(300, seed=1, **where)
    assert result.verify(300, circuit=tuned, seed=2, **where).consistent
    assert result.evaluate(tuned).success_probability == pytest.approx(
        tuned.metadata["success_probability"], abs=2e-3
    )


def test_long_circuits_are_thinned_to_a_dozen():
    device = Secretive(MODEL)
    solve(library.random_ensemble(9, 8, seed=1)).tune(20, backend=device)
    assert len(device.jobs[0][0]) == 12 * 9


def test_refusals():
    with pytest.raises(InvalidInputError, match="tune cannot keep this strategy's guarantee"):
        solve(["0", "+"], strategy=Unambiguous()).tune()
    with pytest.raises(InvalidInputError, match="limit of 12 qubits"):
        solve([ghz(14, 0), ghz(14, 1)]).tune()
    with pytest.raises(InvalidInputError, match="shots"):
        FIVE.tune(1)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), "failed", "empty", "refused"], ids=repr)
def test_an_interruption_loses_no_paid_job(fault, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_EXECUTIONS", 300)
    backend, client, _ = connect()
    client.faults[1] = fault
    with pytest.raises((Exception, KeyboardInterrupt)) as caught:
        solve(library.trine()).tune(100, backend=backend)
    assert caught.value.job_ids[0] == "job-0"
    client.faults = {1: fault} if fault in ("failed", "empty") else {}
    assert caught.value.resume().metadata["measured_success_probability"] > 0.5
    assert len(client.programs) == 2 + (fault in ("failed", "empty"))
