"""Many results in one experiment."""

import numpy as np
import pytest
from qiskit_aer.noise import amplitude_damping_error

from qiskit_optdetect import (
    ChannelDiscrimination,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    library,
    verify_all,
)
from tests.devices.stand_ins import Secretive
from tests.execution.test_layouts import LINE, TRINE
from tests.reference import assert_drawn_from, random_problem, solve
from tests.wide_states import products

PAIR = solve(["0", "r"], [0.3, 0.7])
VARIED = [
    PAIR,
    solve(*random_problem(2, 2, 2)),
    ChannelDiscrimination(["H", amplitude_damping_error(0.4)]).solve(),
    solve(*random_problem(4, 3, 3), strategy="minimax"),
]


@pytest.mark.slow
def test_states_and_channels_share_one_job():
    backend = Secretive()
    runs = verify_all(iter(VARIED), 2000, backend=backend, seed=1)
    assert len(backend.jobs) == 1
    for result, run in zip(VARIED, runs, strict=True):
        assert run.counts.sum(axis=1).tolist() == [2000] * len(run.counts)
        for counts, row in zip(run.counts, result.confusion_matrix):
            assert_drawn_from(counts, row)
    assert "for each channel" in str(runs[2])


@pytest.mark.slow
def test_all_run_on_the_qubits_of_the_widest():
    results = [*VARIED[:3], TRINE, solve(products(7, 2))]
    circuits = [None] * 4 + [results[4].to_circuit(max_two_qubit_gates=0)]
    for layout in (None, range(9, 1, -1)):
        runs = verify_all(results, 500, backend=LINE, circuits=circuits, layout=layout, seed=1)
        assert all(run.layout == runs[4].layout[: len(run.layout)] for run in runs)
        assert all(run.p_value > 1e-6 for run in runs)
    assert runs[4].layout == tuple(range(9, 2, -1))


def test_a_circuit_keeps_the_qubits_that_it_was_made_for():
    here, there = (TRINE.to_circuit(backend=LINE, layout=each) for each in ([3, 2], [6, 7]))
    runs = verify_all([PAIR, TRINE, TRINE], 10, backend=LINE, circuits=[None, None, here])
    assert [run.layout for run in runs] == [(3,), (3, 2), (3, 2)]
    with pytest.warns(OptDetectWarning, match="different qubits"):
        runs = verify_all([TRINE, TRINE], 10, backend=LINE, circuits=[here, there])
    assert [run.layout for run in runs] == [(3, 2), (6, 7)]


@pytest.mark.parametrize("count", [2, 3])
def test_a_drift_is_no_trend(count):
    results = [solve(library.random_ensemble(count, 2, seed=seed)) for seed in range(21)]
    backend = Secretive()
    verify_all(results, 1, backend=backend, circuits=[r.to_circuit("analytic") for r in results])
    ((circuits, _),) = backend.jobs
    sent = [circuit.metadata["optdetect_verification"] for circuit in circuits]
    points, states = (np.array([each[key] for each in sent]) for key in ("experiment", "state"))
    times = np.linspace(0, 1, len(sent))
    assert np.ptp([times[points == point].mean() for point in range(21)]) < 0.12
    for state in range(count):
        assert abs(np.polyfit(points[states == state] / 20, times[states == state], 1)[0]) < 0.06


def test_nothing_is_sent_if_any_result_cannot_run():
    backend, overlaps = Secretive(), solve(Ensemble.from_gram([[1, 0.5], [0.5, 1]]))
    for results, options, message in [
        ([PAIR, overlaps], {}, r"results\[1\]: "),
        ([PAIR, TRINE], {"layout": [0]}, r"results\[1\]: layout has 1"),
        ([PAIR, PAIR], {"circuits": [None, TRINE.to_circuit()]}, r"results\[1\]: circuit is for"),
        ([PAIR, PAIR.povm], {}, r"results\[1\] is a POVM"),
        ([VARIED[2]], {"circuits": [PAIR.to_circuit()]}, "take no circuit"),
        ([PAIR], {"circuits": []}, "circuits has 0"),
        ([PAIR], {"circuits": PAIR.to_circuit()}, "Pass a list"),
        (PAIR, {}, "Pass a list"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            verify_all(results, backend=backend, **options)
    assert verify_all([], backend=backend) == backend.jobs == []


def test_a_seed_repeats_the_run_and_equal_points_get_their_own_shots():
    first, second = ([run.counts for run in verify_all([TRINE] * 2, 900, seed=1)] for _ in "12")
    assert np.array_equal(first, second)
    assert not np.array_equal(*first)
