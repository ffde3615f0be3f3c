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
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez

from qiskit_optdetect import Ensemble, InvalidInputError, OptDetectError, OptDetectWarning, library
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
    with pytest.warns(OptDetectWarning, match="Only 6% of the shots"):
        run = MIXED.analyze(AerSampler().run(pubs).result())
    assert run.shots == pytest.approx(6000, abs=3)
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


def test_the_samplers_own_limit_on_time_splits_the_jobs():
    backend, client, _ = connect()
    client.faults[0] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        PAIR.verify(100_000, sampler=SamplerV2(backend, {"max_execution_time": 20}))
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
