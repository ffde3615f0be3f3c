"""Real devices, and providers that differ from Aer."""

import re
import traceback
import tracemalloc

import pytest

pytest.importorskip("qiskit_ibm_runtime.executor_sampler")

from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2, executor_sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeMiami

from qiskit_optdetect import (
    InvalidInputError,
    OptDetectError,
    OptDetectWarning,
    decode_counts,
    library,
    square_root_measurement,
)
from qiskit_optdetect.execution import jobs
from qiskit_optdetect.strategies import Unambiguous
from tests.devices.ibm_stand_in import connect
from tests.execution.test_verification import strong_noise
from tests.reference import assert_drawn_from, random_problem, solve

PAIR = solve(["0", "r"], [0.3, 0.7])
BELL = solve(library.bell())
THREE_QUBITS = solve(library.random_ensemble(8, 4, seed=2))


def touched(pubs):
    return {c.find_bit(q).index for c, _, _ in pubs for item in c.data for q in item.qubits}


def test_a_device_gets_one_job_and_its_id_is_kept():
    backend, client, _ = connect()
    PAIR.to_circuit("noise_aware", backend=backend)
    PAIR.verification_pubs(100, backend=backend)
    assert not client.programs
    run = PAIR.verify(2000, backend=backend)
    assert run.job_ids == ("job-0",)
    assert_drawn_from(run.counts[0], PAIR.confusion_matrix[0])


@pytest.mark.parametrize(
    "fault",
    [
        KeyboardInterrupt(),
        ConnectionResetError(104, "reset"),
        "empty",
        "failed",
        "refused",
    ],
    ids=repr,
)
def test_a_paid_job_is_never_lost(fault, monkeypatch):
    monkeypatch.setattr(jobs, "MAX_EXECUTIONS", 500)
    backend, client, fetch = connect()
    client.faults[1] = fault
    with pytest.raises((Exception, KeyboardInterrupt)) as caught:
        PAIR.verify(500, backend=backend)
    error = caught.value
    assert error is fault or isinstance(fault, str)
    assert error.job_ids == ("job-0", "job-1")[: len(client.programs)]
    assert re.search("job-0.*To resume", "".join(traceback.format_exception_only(error)))
    client.faults.clear()
    again = SamplerV2(backend).run(error.pubs[1]) if isinstance(fault, str) else fetch("job-1")
    run = PAIR.analyze([fetch("job-0"), again])
    assert (run.shots, run.job_ids) == (500, ("job-0", again.job_id()))
    assert run.success_rate == pytest.approx(PAIR.success_probability, abs=0.06)


def test_jobs_are_split_at_ten_million_executions():
    backend, client, _ = connect()
    client.faults[0] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt), pytest.warns(OptDetectWarning, match="0.9 hours"):
        PAIR.verify(6_000_000, backend=backend)
    programs = [client.program(number) for number in range(len(client.programs))]
    assert [len(p.items) * p.shots for p in programs] == [9_000_000, 3_000_000]


def test_what_cannot_work_is_refused_before_submission():
    backend, client, _ = connect()
    for sampler in (SamplerV2(backend), BackendSamplerV2(backend=AerSimulator())):
        with pytest.raises(InvalidInputError, match="the sampler runs on"):
            PAIR.verify(backend=FakeManilaV2(), sampler=sampler)
    twirling = {"enable_measure": True, "num_randomizations": 4, "shots_per_randomization": 10}
    with pytest.raises(InvalidInputError, match="fix 40 shots"):
        PAIR.verify(100, sampler=SamplerV2(backend, {"twirling": twirling}))
    with pytest.raises(InvalidInputError, match="limit is 200,000,000"):
        PAIR.verify(10**9, backend=backend)
    assert not client.programs


def test_a_dead_qubit_is_avoided_also_in_a_recorded_layout():
    recorded = BELL.to_circuit(backend=FakeManilaV2())
    dead = recorded.metadata["layout"][0]
    backend = connect(dead)[0]
    assert not backend.target.instruction_supported("measure", (dead,))
    assert dead not in PAIR.to_circuit(backend=backend).metadata["layout"]
    assert dead not in touched(BELL.verification_pubs(backend=backend, circuit=recorded))
    assert BELL.verify(50, backend=backend, circuit=recorded).success_rate == 1


def test_routing_stays_off_a_dead_coupler():
    backend = GenericBackendV2(3, coupling_map=CouplingMap.from_full(3), seed=1)
    backend.target["cx"][0, 2].error = 1.0
    for circuit, _, _ in THREE_QUBITS.verification_pubs(
        backend=backend, circuit=THREE_QUBITS.to_circuit()
    ):
        assert {0, 2} not in [{circuit.find_bit(q).index for q in i.qubits} for i in circuit.data]


def test_unknown_errors_rank_last_and_can_be_modelled():
    backend = GenericBackendV2(3, seed=1)
    backend.target["measure"][0,].error = backend.target["sx"][1,].error = None
    backend.target["cx"][0, 1].error = backend.target["cx"][1, 0].duration = None
    assert PAIR.to_circuit(backend=backend).metadata["layout"] == [2]
    circuit = THREE_QUBITS.to_circuit("noise_aware", backend=backend, max_two_qubit_gates=1)
    assert 0.3 < circuit.metadata["noisy_success_probability"] < THREE_QUBITS.success_probability


class Provider(GenericBackendV2):
    """Sorts its shots, and sends only the fields and the notation that it is told to."""

    def __init__(self, fields, spell):
        super().__init__(3, seed=1, noise_info=False)
        self.fields, self.spell = fields, spell

    def run(self, run_input, **options):
        job = AerSimulator().run(run_input, **{**options, "memory": True})
        result = job.result()
        for circuit, each in zip(run_input, result.results):
            memory = [
                self.spell(int(shot, 16), circuit.num_clbits) for shot in sorted(each.data.memory)
            ]
            counts = {key: memory.count(key) for key in set(memory)}
            sent = {"memory": memory, "counts": counts}
            each.data = type(each.data)(**{name: sent[name] for name in self.fields})
        return job


@pytest.mark.slow
@pytest.mark.parametrize("fields", [["counts"], ["memory"], ["counts", "memory"]], ids=str)
@pytest.mark.parametrize(
    "spell", [lambda v, n: hex(v), lambda v, n: f"{v:0{n}b}"], ids=["hex", "bits"]
)
def test_other_providers(fields, spell):
    provider, mixed = Provider(fields, spell), solve(*random_problem(2, 2, 2))
    for where in ({"backend": provider}, {"sampler": BackendSamplerV2(backend=provider)}):
        assert BELL.verify(50, seed=1, **where).success_rate == 1
        assert mixed.verify(20_000, seed=1, **where).consistent


def test_sorted_shots_of_a_sampler_do_not_bias_mixed_states():
    mixed = solve(*random_problem(2, 2, 2))
    sampler = BackendSamplerV2(
        backend=Provider(["memory"], lambda v, n: hex(v)), options={"seed_simulator": 1}
    )
    assert mixed.analyze(sampler.run(mixed.verification_pubs(20_000, seed=1)).result()).consistent


@pytest.mark.parametrize("method", ["auto", "dynamic"])
def test_aer_with_a_coupling_map(method):
    backend, result = AerSimulator(coupling_map=[[3, 1], [1, 2]]), solve(library.six_state())
    circuit = result.to_circuit(method)
    assert result.verify(500, backend=backend, circuit=circuit, seed=1).consistent
    assert touched(result.verification_pubs(backend=backend, circuit=circuit)) <= {1, 2, 3}


def test_noise_in_run_options_is_predicted():
    options = {"run_options": {"noise_model": strong_noise()}}
    for sampler in (
        AerSampler(options=options),
        BackendSamplerV2(backend=AerSimulator(), options=options),
    ):
        run = BELL.verify(3000, sampler=sampler, seed=1)
        assert (run.consistent, run.noisy < 0.9) == (True, True)


def test_the_readout_model_follows_the_samplers_own_class(monkeypatch):
    backend = FakeManilaV2()
    expected = PAIR.verification_pubs(sampler=SamplerV2(backend))[0][0].metadata
    monkeypatch.setattr("qiskit_ibm_runtime.SamplerV2", BackendSamplerV2)  # Not the default one.
    assert (
        PAIR.verification_pubs(sampler=executor_sampler.Sampler(backend))[0][0].metadata == expected
    )
    assert PAIR.verification_pubs(backend=backend)[0][0].metadata != expected


def test_the_instruction_on_a_device_without_reset():
    povm, backend = solve(library.trine()).povm, FakeMiami()
    instruction, program = povm.to_instruction(), QuantumCircuit(2, 2)
    program.h(0)
    program.append(instruction, [0, 1], [0, 1])
    for level in range(4):
        lowered = transpile(program, backend, optimization_level=level, seed_transpiler=1)
        counts = AerSimulator().run(lowered, shots=3000, seed_simulator=1).result().get_counts()
        assert_drawn_from(decode_counts(instruction, counts), povm.probabilities("+"))
    program.append(instruction, [0, 1], [0, 1])
    with pytest.raises(OptDetectError, match="no reset.*fresh ancillas"):
        transpile(program, backend)


def test_wrong_answers_of_an_unambiguous_measurement_are_shown():
    run = solve(["0", "+"], strategy=Unambiguous()).verify(backend=FakeManilaV2(), seed=1)
    assert run.error_rate == pytest.approx((run.counts[0, 1] + run.counts[1, 0]) / 20_000)
    assert run.inconclusive_rate == pytest.approx(run.counts[:, 2].sum() / 20_000)
    assert run.error_rate > 0.005
    assert re.search(rf"error probability +0.0000 +\S+ +{run.error_rate:.4f}", str(run))


@pytest.mark.slow
def test_another_povms_circuit_is_held_to_its_own_prediction():
    states = ["0", "+", "1"]
    result, circuit = solve(states), square_root_measurement(states).to_circuit()
    run = result.verify(circuit=circuit, seed=1)
    assert (run.predicted, run.consistent) == (pytest.approx(0.652369, abs=1e-6), True)
    assert result.verify(circuit=solve(states, [0.1, 0.6, 0.3]).to_circuit(), seed=1).consistent
    damaged = circuit.copy_empty_like()
    damaged.ry(0.3, 0)
    assert not result.verify(circuit=damaged.compose(circuit), seed=1).consistent


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, AerSampler(seed=1)])
def test_memory_does_not_grow_with_the_shots(sampler):
    tracemalloc.start()
    run = PAIR.verify(1_500_000, sampler=sampler, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (run.shots, run.consistent) == (1_500_000, True)
    assert peak < 5e6


@pytest.mark.slow
def test_large_mixed_states_take_one_circuit_each():
    result = solve(*random_problem(32, 3, 32))
    run = result.verify(2000, seed=1)
    assert run.consistent
    assert len(run.job_ids) == 1


@pytest.mark.slow
def test_a_hopeless_simulation_is_refused():
    result = solve(library.random_ensemble(2, 2**10, seed=1))
    with pytest.raises(InvalidInputError, match="hours of simulation"):
        result.verify(10**7, backend=AerSimulator(noise_model=strong_noise(), method="statevector"))
