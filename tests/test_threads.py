"""Several solves at once, and Ctrl-C."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import scs

from qiskit_optdetect import library
from qiskit_optdetect.strategies import Minimax
from tests.reference import solve


@pytest.mark.slow
def test_threads_leave_the_warning_filters_alone():
    def work(seed):
        return solve(
            library.random_ensemble(3, 3, seed=seed), strategy=Minimax(), solver="clarabel"
        )

    work(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        assert all(result.certificate.check() for result in pool.map(work, range(32)))
    assert warnings.filters == before


@pytest.mark.slow
def test_a_budget_sweep_in_threads_equals_one_in_turn():
    def sweep(mapper):
        result = solve(library.random_ensemble(6, 4, seed=1))
        circuits = mapper(lambda k: result.to_circuit(max_two_qubit_gates=k), [3, 2, 1, 0])
        return [circuit.metadata["success_probability"] for circuit in circuits]

    with ThreadPoolExecutor(4) as pool:
        assert sweep(pool.map) == sweep(map)


def test_ctrl_c_in_scs_stops_the_solve(monkeypatch):
    monkeypatch.setattr(
        scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT, "status": "interrupted"}}
    )
    with pytest.raises(KeyboardInterrupt):
        solve(library.trine(), strategy=Minimax(), solver="scs")
