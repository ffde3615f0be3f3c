"""No shot that was paid for is thrown away, and what cannot work is refused before it is sent."""

import pickle

import numpy as np
import pytest

pytest.importorskip("qiskit_ibm_runtime.executor_sampler")

from qiskit import qasm3
from qiskit.circuit.classical import types
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez

from qiskit_optdetect import (
    Ensemble,
    InvalidInputError,
    OptDetectError,
    OptDetectWarning,
    library,
    verify_all,
)
from qiskit_optdetect.execution import jobs
from tests.devices.ibm_stand_in import connect
from tests.reference import random_problem, solve

PAIR = solve(["0", "r"], [0.3, 0.7])
TRINE = solve(library.trine())
MIXED = solve(*random_problem(2, 2, 2))


class Rounding(GenericBackendV2):
    """Like IonQ: its counts lack a shot, and its limit on shots is private."""

    def __init__(self, max_shots=10_000):
        super().__init__(8, seed=1, noise_info=False)
        self._max_shots, self.asked = max_shots, []

    def run(self, run_input, shots, **_):
        self.asked.append(shots)
        return AerSimulator().run(run_input, shots=shots - 1, seed_simulator=len(self.asked) << 24)


def test_a_dry_run_of_a_circuit_for_a_large_device():
    circuit = TRINE.to_circuit(backend=FakeFez())
    assert max(circuit.metadata["layout"]) > 30
    runs = [
        TRINE.verify(2000, circuit=circuit, seed=1),
        TRINE.verify(2000, circuit=circuit, sampler=StatevectorSampler(seed=1)),
        TRINE.analyze(AerSampler().run(TRINE.verification_pubs(2000, circuit=circuit)).result()),
    ]
    assert [run.success_rate for run in runs] == pytest.approx([2 / 3] * 3, abs=0.04)


@pytest.mark.parametrize(
    "result", [PAIR, MIXED, solve(Ensemble([np.diag([0.9, 0.1]), np.eye(2) / 2]).copies(6))]
)
def test_a_job_that_is_one_shot_short_is_used(result):
    backend = Rounding()
    circuit = result.to_circuit(max_two_qubit_gates=0)
    run = result.verify(4000, backend=backend, circuit=circuit, seed=1)
    assert len(backend.asked) == 1
    assert 3900 <= run.shots < 4000
    assert run.p_value > 1e-6
    assert result.tune(3000, backend=backend, seed=1).metadata["measured_success_probability"] > 0.5


def test_far_fewer_shots_warn_and_keep_a_mixture_in_proportion():
    pubs = [(circuit, None, 3000) for circuit, _, _ in MIXED.verification_pubs(100_000, seed=1)]
    with pytest.warns(OptDetectWarning, match="Only [34]% of the shots"):
        run = MIXED.analyze(AerSampler().run(pubs).result())
    largest = max(np.linalg.eigvalsh(state.data)[-1] for state in MIXED.ensemble.states)
    assert run.shots == pytest.approx(3000 / largest, rel=0.01)
    assert run.p_value > 1e-6


def test_a_private_limit_on_shots_is_respected():
    backend, simulator = Rounding(), Rounding(max_shots=1)
    for each in (backend, simulator):
        PAIR.verify(25_000, backend=each)
    assert (max(backend.asked), max(simulator.asked)) == (8334, 25_000)


@pytest.mark.parametrize(("heals", "num_jobs"), [(True, 1), (False, 2)])
def test_an_unreadable_result_is_fetched_again_before_another_job_is_sent(heals, num_jobs):
    backend, client, _ = connect()
    client.faults[0] = "empty"
    with pytest.raises(OptDetectError) as caught:
        PAIR.verify(100, backend=backend)
    if heals:
        client.faults.clear()
    assert caught.value.resume().shots == 100
    assert len(client.programs) == num_jobs


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), ConnectionError("lost"), "empty"], ids=repr)
def test_the_ids_of_an_interrupted_run_survive_pickling(fault, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_EXECUTIONS", 100)
    backend, client, _ = connect()
    client.faults[1] = fault
    with pytest.raises((Exception, KeyboardInterrupt)) as caught:
        PAIR.verify(100, backend=backend)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.job_ids, str(copy)) == (("job-0", "job-1"), str(caught.value))
    assert copy.pubs[1][0][0] == caught.value.pubs[1][0][0]
    with pytest.raises(OptDetectError, match=r"error\.job_ids"):
        copy.resume()


@pytest.mark.parametrize(
    "options",
    [{"twirling": {"enable_measure": True}}, {"dynamical_decoupling": {"enable": True}}],
    ids=str,
)
def test_options_that_rule_out_dynamic_circuits(options):
    backend, client, _ = connect(fake=FakeBoston())
    sampler, result = SamplerV2(backend, options), solve(Ensemble(["0", "+"]).copies(6))
    with pytest.raises(InvalidInputError, match=f"dynamic.*Set {next(iter(options))}"):
        result.verify(circuit=result.to_circuit("dynamic"), sampler=sampler)
    assert not client.programs
    client.faults[0] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt) as caught:
        result.tune(100, sampler=sampler)
    assert not any("if_else" in pub[0].count_ops() for pubs in caught.value.pubs for pub in pubs)


@pytest.mark.parametrize(
    "options", [{"max_execution_time": 20}, {"environment": {"max_execution_time": 20}}], ids=str
)
def test_the_samplers_own_limit_on_time_splits_the_jobs(options):
    backend, client, _ = connect()
    client.faults[0] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        PAIR.verify(100_000, sampler=SamplerV2(backend, options))
    programs = [client.program(number) for number in range(len(client.programs))]
    shots = [len(program.items) * program.shots for program in programs]
    assert sum(shots) == 200_000
    assert max(shots) * backend.configuration().default_rep_delay < 20


def test_a_readout_without_bits_is_refused():
    backend, client, _ = connect()
    with pytest.raises(InvalidInputError, match=r"kerneled.*classified"):
        PAIR.verify(sampler=SamplerV2(backend, {"execution": {"meas_type": "kerneled"}}))
    assert not client.programs


def test_a_mid_circuit_measurement_exports_as_the_manual_says():
    backend = connect(fake=FakeBoston())[0]
    circuit = solve(library.symmetric(9, [1, 2j])).to_circuit("dynamic", backend=backend)
    measure_2 = qasm3.DefcalInstruction("measure_2", 0, 1, types.Bool())
    assert qasm3.dumps(circuit, implicit_defcals={"measure_2": measure_2}).count("= measure_2") == 2


@pytest.mark.parametrize("call", ["verify", "tune"])
@pytest.mark.parametrize("ending", ["closed", "expired", "own sampler"])
def test_a_job_that_fails_in_a_batch_is_sent_again_outside_it(call, ending, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_EXECUTIONS", 100)
    backend, client, _ = connect()
    client.faults.update({1: "failed", "batch": ending})
    batch = Batch(backend)
    sampler = SamplerV2(batch, {"environment": {"job_tags": ["mine"], "private": True}})
    with pytest.raises(Exception, match="resume") as caught:
        getattr(PAIR, call)(100, sampler=sampler)
    if ending != "expired":
        batch.close()
    other = SamplerV2(backend, {"environment": {"job_tags": ["other"]}})
    assert caught.value.resume(other if ending == "own sampler" else None) is not None
    *first, again = client.submissions
    assert [each["session_id"] for each in first] == ["batch"] * {"verify": 2, "tune": 4}[call]
    assert again["session_id"] is None
    assert again["job_tags"] == ["other" if ending == "own sampler" else "mine"]
    assert client.reads.count(0) == 1


def test_a_sampler_that_would_change_the_experiment_cannot_resume_it():
    backend, client, _ = connect()
    client.faults[0] = "failed"
    with pytest.raises(Exception, match="resume") as caught:
        verify_all([PAIR, MIXED], 100, backend=backend)
    twirling = SamplerV2(backend, {"twirling": {"enable_measure": True}})
    for sampler, message in ((AerSampler(), "runs on aer"), (twirling, "same options")):
        with pytest.raises(InvalidInputError, match=message):
            caught.value.resume(sampler=sampler)
    assert [run.job_ids for run in caught.value.resume()] == [("job-1",)] * 2


def test_pubs_of_several_results_share_a_job():
    backend, client, fetch = connect()
    results = [PAIR, MIXED, TRINE]
    pubs = [pub for result in results for pub in result.verification_pubs(400, backend=backend)]
    own = pubs[0][0].copy()
    own.metadata = {}
    SamplerV2(backend).run([(own, None, 400), *pubs[::-1]])
    verify_all(results, 400, backend=backend)
    assert len(client.programs) == 2
    for job in ("job-0", "job-1"):
        for result in results:
            run = result.analyze([fetch(job)])
            assert (run.shots, run.job_ids) == (400, (job,))
            assert run.success_rate == pytest.approx(result.success_probability, abs=0.1)
            assert f"Run on {backend.name}, with the qubits {list(run.layout)}" in str(run)
    with pytest.raises(InvalidInputError, match="another result"):
        solve(["0", "1"]).analyze([fetch("job-0")])
    verify_all([PAIR, PAIR], 10, backend=backend)
    with pytest.raises(InvalidInputError, match="2 runs of this result"):
        PAIR.analyze([fetch("job-2")])
