import json

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeSherbrooke

from qiskit_optdetect import InvalidInputError, OptDetectWarning, library
from qiskit_optdetect.strategies import BayesCost, Unambiguous
from tests.reference import circuit_confusion, cx_count, random_problem, solve

RESULT = solve(library.random_ensemble(8, 4, seed=2), np.linspace(1, 1.1, 8), normalize=True)
SIX = solve(library.six_state())


@pytest.fixture(scope="module")
def fez():
    return FakeFez()


class Recording(GenericBackendV2):
    """A line of qubits that remembers its jobs, and has limits."""

    max_circuits = None

    def __init__(self, qubits=4, **options):
        super().__init__(qubits, coupling_map=CouplingMap.from_line(qubits), seed=1, **options)
        self.jobs = []

    def run(self, run_input, **options):
        self.jobs.append((run_input, options))
        return super().run(run_input, **options)


def assert_isa(circuit, target):
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        assert item.name == "barrier" or target.instruction_supported(item.name, qubits)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "gate"), [(FakeFez, "cz"), (FakeSherbrooke, "ecr")])
def test_routing_adds_nothing_and_the_run_matches_its_model(make, gate):
    backend = make()
    circuit = RESULT.to_circuit(backend=backend)
    assert circuit.num_qubits == 3
    confusion = circuit_confusion(circuit, RESULT.ensemble)
    np.testing.assert_allclose(confusion, RESULT.confusion_matrix, atol=1e-8)
    layout = circuit.metadata["layout"]
    compiled = transpile(circuit, backend, initial_layout=layout, optimization_level=1)
    assert compiled.count_ops()[gate] == cx_count(circuit)
    for pub, _, _ in RESULT.verification_pubs(backend=backend):
        assert_isa(pub, backend.target)
        assert pub.count_ops()[gate] == cx_count(circuit) + 1
    run = RESULT.verify(20_000, backend=backend, seed=1)
    assert run.consistent
    assert run.confidence_interval[1] < run.ideal


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dynamic"])
def test_the_runtime_sampler_in_local_mode(method):
    backend = FakeManilaV2()
    circuit = SIX.to_circuit(method, backend=backend)
    # Local mode cannot be seeded pub by pub, so the bar is far below any chance result.
    assert SIX.verify(3000, sampler=SamplerV2(backend), circuit=circuit).p_value > 1e-7
    pubs = SIX.verification_pubs(3000, backend=backend, circuit=circuit)
    stored = json.dumps(list(SamplerV2(backend).run(pubs).result()), cls=RuntimeEncoder)
    assert SIX.analyze(json.loads(stored, cls=RuntimeDecoder)).p_value > 1e-7


def test_a_sampler_that_reuses_its_stream_is_reported():
    class Restarting(SamplerV2):
        def run(self, pubs):
            return StatevectorSampler(seed=1).run(pubs)

    with pytest.warns(OptDetectWarning, match="one random stream"):
        SIX.verify(2000, sampler=Restarting(AerSimulator()))


def test_one_job_unless_the_limits_forbid_it():
    mixed, backend = solve(*random_problem(2, 3, 2)), Recording()
    mixed.verify(1000, backend=backend, seed=1)
    assert len(backend.jobs) == 1
    backend = Recording()
    backend.max_shots, backend.max_circuits = 300, 5
    run = mixed.verify(1000, backend=backend, seed=1)
    assert (run.counts.sum(axis=1).tolist(), run.consistent) == ([1000] * 3, True)
    assert all(len(job) <= 5 and options["shots"] <= 300 for job, options in backend.jobs)
    assert len({options["seed_simulator"] for _, options in backend.jobs}) == len(backend.jobs) > 1


def test_bad_qubits_and_dead_couplers_are_avoided():
    backend = Recording(8)
    backend.target["measure"][(1,)].error = 0.3
    for pair in [(4, 5), (5, 4)]:
        backend.target["cx"][pair].error = 1.0
    backend.target["measure"][(7,)].error = 0.3
    assert sorted(RESULT.to_circuit(backend=backend).metadata["layout"]) == [2, 3, 4]


@pytest.mark.slow
def test_circuits_made_without_the_backend_are_routed():
    run = RESULT.verify(5000, backend=FakeManilaV2(), circuit=RESULT.to_circuit("analytic"), seed=1)
    assert run.consistent


@pytest.mark.slow
def test_a_large_circuit_is_routed_too():
    result, backend = solve(library.random_ensemble(2, 128, seed=1)), Recording(7, noise_info=False)
    run = result.verify(300, backend=backend, seed=1)
    assert (run.consistent, run.noisy) == (True, None)
    assert_isa(backend.jobs[0][0][0], backend.target)


def test_unfit_backends_are_refused():
    for attempt in (RESULT.to_circuit, RESULT.verify):
        with pytest.raises(InvalidInputError, match="needs 3 qubits, but .* has 2"):
            attempt(backend=Recording(2))
    with pytest.raises(InvalidInputError, match="feed-forward"):
        SIX.to_circuit("dynamic", backend=Recording())
    with pytest.raises(InvalidInputError, match="feed-forward"):
        SIX.verify(circuit=SIX.to_circuit("dynamic"), backend=Recording())


@pytest.mark.slow
@pytest.mark.parametrize(("count", "dim", "share"), [(4, 4, 0.95), (8, 4, 0.95), (8, 8, 0.92)])
def test_noise_aware_keeps_most_of_the_ideal(fez, count, dim, share):
    result = solve(library.random_ensemble(count, dim, seed=0))
    circuit = result.to_circuit("noise_aware", backend=fez)
    run = result.verify(30_000, backend=fez, circuit=circuit, seed=1)
    assert run.consistent
    assert run.noisy == pytest.approx(circuit.metadata["noisy_success_probability"], abs=1e-9)
    assert run.confidence_interval[0] >= share * result.success_probability


def test_noise_aware_reads_patterns_by_the_noise():
    inverting = NoiseModel()
    inverting.add_all_qubit_readout_error([[0.1, 0.9], [0.9, 0.1]])
    backend = AerSimulator(noise_model=inverting)
    for strategy, value in [(None, 0.9), (BayesCost([[0, 2], [2, 0]]), 0.2)]:
        result = solve(["0", "1"], strategy=strategy)
        circuit = result.to_circuit("noise_aware", backend=backend)
        run = result.verify(backend=backend, circuit=circuit, seed=1)
        assert run.objective_value == pytest.approx(value, abs=0.02)


def test_noise_aware_without_noise_is_exact_and_keeps_a_budget():
    assert RESULT.to_circuit("noise_aware", backend=AerSimulator()).metadata["exact"]
    assert (
        cx_count(RESULT.to_circuit("noise_aware", backend=Recording(), max_two_qubit_gates=1)) <= 1
    )


def test_noise_aware_refuses_what_it_cannot_respect():
    with pytest.raises(InvalidInputError, match="Pass backend="):
        RESULT.to_circuit("noise_aware")
    with pytest.raises(InvalidInputError, match="guarantees"):
        solve(["0", "+"], strategy=Unambiguous()).to_circuit("noise_aware", backend=Recording())
