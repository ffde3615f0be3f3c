"""The display of progress appears where somebody watches, and nowhere else."""

import io
import subprocess
import sys
import threading
import time

import pytest

from qiskit_optdetect import Ensemble, OptimalDiscrimination, library
from qiskit_optdetect.core import progress
from tests.reference import solve


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


def printed(work, stream, monkeypatch, switch="1", patience=0.0):
    monkeypatch.setenv(progress.SWITCH, switch)
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    monkeypatch.setattr(progress, "_REFRESH", 0.002)
    with monkeypatch.context() as patch:
        is_notebook = isinstance(stream, Notebook)
        patch.setattr(sys, "stderr", Notebook() if is_notebook else stream)
        if is_notebook:
            sys.stderr.parent_header = getattr(stream, "parent_header", {})
            patch.setattr(sys, "stdout", stream)
        work()
        assert not is_notebook or sys.stderr.getvalue() == ""
    return stream.getvalue()


@progress.shown("outer")
def nested():
    with progress.task("inner"):
        for _ in progress.counted([1, 2], "item"):
            time.sleep(0.15)


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_one_display_serves_nested_tasks(stream, monkeypatch):
    text = printed(nested, stream(), monkeypatch)
    assert ("outer" in text, "item 2 of 2" in text, "inner" in text) == (True, True, False)


def test_none_in_a_pipe_when_switched_off_or_for_short_work(monkeypatch):
    assert printed(nested, io.StringIO(), monkeypatch) == ""
    assert printed(nested, Terminal(), monkeypatch, switch="0") == ""
    assert printed(nested, Terminal(), monkeypatch, patience=60) == ""


@pytest.mark.slow
def test_searches_and_runs_say_what_they_do(monkeypatch):
    result = solve(library.random_ensemble(6, 8, seed=1))
    search = printed(lambda: result.to_circuit(max_two_qubit_gates=5), Terminal(), monkeypatch)
    assert "searching circuits" in search
    assert "verifying" in printed(lambda: result.verify(200_000), Terminal(), monkeypatch)


def test_short_tasks_share_one_thread(monkeypatch):
    started = []
    monkeypatch.setattr(progress, "_painter", progress._Painter())
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread))
    printed(lambda: [solve(["0", "+"]) for _ in range(5)], Terminal(), monkeypatch, patience=60)
    assert len(started) == 1


def test_each_cell_of_a_notebook_gets_its_own_thread(monkeypatch):
    started, notebook = [], Notebook()
    monkeypatch.setattr(progress, "_painter", progress._Painter())
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread))
    for cell in ("first", "first", "second"):
        notebook.parent_header = {"msg_id": cell}
        printed(lambda: solve(["0", "+"]), notebook, monkeypatch, patience=60)
    assert len(started) == 2


@pytest.mark.slow
def test_a_bar_leaves_the_start_method_of_processes_open():
    program = (
        "import multiprocessing; from qiskit_optdetect import OptimalDiscrimination;"
        "OptimalDiscrimination(['0', '+', 'r']).solve(progress=True);"
        "multiprocessing.set_start_method('spawn')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert (run.returncode, b"closing the gap" in run.stderr) == (0, True)


def test_the_bar_moves_early_in_a_search_over_blocks(monkeypatch):
    shares = []
    monkeypatch.setattr(progress, "say", lambda text, share=None: shares.append(share))
    states = Ensemble.from_bloch([(0, 0, 0.9), (0.2, 0, 0.85), (0.05, 0.22, 0.8)])
    OptimalDiscrimination(states.copies(60), strategy="minimax").solve()
    assert shares[len(shares) // 3] > 0.05
