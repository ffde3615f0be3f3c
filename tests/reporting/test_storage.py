import json
import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from qiskit import qpy

from qiskit_optdetect import (
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptimalDiscrimination,
    decode_counts,
    library,
    strategies,
)
from tests.reference import circuit_confusion, random_problem, solve

DATA = Path(__file__).parent.parent / "data"
STRATEGIES = [
    strategies.MinimumError(),
    strategies.MinimumError(ppt=[1]),
    strategies.BayesCost([[0, 1, 0.3], [2, 0, 0.3]]),
    strategies.Unambiguous(),
    strategies.FixedInconclusive(0.2),
    strategies.ErrorMargin(0.01),
    strategies.MaximumConfidence(),
    strategies.Minimax(),
    strategies.NeymanPearson(0.01),
    strategies.Exclusion(unambiguous=True),
]


@pytest.mark.parametrize("strategy", STRATEGIES, ids=str)
def test_saving_and_pickling_keep_everything(strategy, tmp_path):
    labels = ['é "<$', "line\nbreak"]
    problem = OptimalDiscrimination(*random_problem(4, 2), labels=labels, strategy=strategy)
    result = pickle.loads(pickle.dumps(problem)).solve()
    result.save(tmp_path / "result")
    assert os.listdir(tmp_path) == ["result"]
    for copy in (
        DiscriminationResult.load(tmp_path / "result"),
        pickle.loads(pickle.dumps(result)),
    ):
        assert (str(copy), copy.strategy) == (str(result), strategy)
        assert copy.certificate.upper_bound == pytest.approx(result.certificate.upper_bound, 1e-14)
        np.testing.assert_array_equal(copy.povm.operators, result.povm.operators)
        assert copy.ensemble.states == result.ensemble.states


def test_an_ensemble_of_overlaps_stays_one(tmp_path):
    solve(Ensemble.from_gram([[1, 0.9], [0.9, 1]]).copies(50)).save(tmp_path / "result")
    with pytest.raises(InvalidInputError, match="overlaps"):
        DiscriminationResult.load(tmp_path / "result").to_circuit()


def test_format_1_still_opens():
    """These files must never be regenerated: they stand for what users have stored."""
    result = DiscriminationResult.load(DATA / "result-format-1.npz")
    assert result.objective_value == pytest.approx(0.5849235, abs=1e-7)
    assert (result.strategy, result.ensemble.labels) == (strategies.ErrorMargin(0.05), ("é", "b"))
    with (DATA / "circuit-format-1.qpy").open("rb") as file:
        (circuit,) = qpy.load(file)
    confusion = circuit_confusion(circuit, result.ensemble)
    np.testing.assert_allclose(confusion, result.confusion_matrix, atol=1e-8)
    assert decode_counts(circuit, {"00": 1}).sum() == 1
    assert result.verify(500, circuit=circuit, seed=1).consistent


def rewritten(path, header=None, **changes):
    with np.load(path) as archive:
        arrays = {**archive, **changes}
    merged = {**json.loads(arrays["header"].tobytes()), **(header or {})}
    np.savez(path, **{**arrays, "header": np.frombuffer(json.dumps(merged).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "Cannot read"),
        (lambda path: path.write_bytes(b""), "not a saved result"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "cut short"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a saved result"),
        (lambda path: np.savez(path, other=[1]), "not a saved result"),
        (lambda path: rewritten(path, priors=np.array([{}])), "not a saved result"),
        (lambda path: rewritten(path, {"version": 99}), "version 99.*Upgrade"),
        (lambda path: rewritten(path, {"strategy": "Other"}), "damaged"),
        (lambda path: rewritten(path, povm_rows=np.ones((3, 2))), "damaged.*identity"),
        (lambda path: rewritten(path, priors=np.full(3, np.nan)), "damaged.*NaN"),
    ],
)
def test_bad_files_are_refused(spoil, message, tmp_path):
    path = tmp_path / "result.npz"
    solve(library.trine()).save(path)
    spoil(path)
    with pytest.raises(InvalidInputError, match=message):
        DiscriminationResult.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result"
    path.write_text("old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InvalidInputError, match="No space"):
        solve(library.trine()).save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["result"])


def check_sweep(executor):
    amplitudes = np.array([0.2, 0.5, 1.0])
    problems = [OptimalDiscrimination(library.psk(2, amplitude)) for amplitude in amplitudes]
    values = [
        result.success_probability for result in executor.map(OptimalDiscrimination.solve, problems)
    ]
    np.testing.assert_allclose(values, (1 + np.sqrt(1 - np.exp(-4 * amplitudes**2))) / 2, atol=1e-9)


@pytest.mark.slow
def test_sweep_on_a_process_pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        check_sweep(executor)


@pytest.mark.slow
def test_sweep_on_a_dask_cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        check_sweep(client.get_executor())


@pytest.mark.parametrize("labels", [["00", "+r"], ["000", "+r0"], ["0000", "+r00"]])
def test_copies_of_several_qubits_are_described_alike_after_loading(labels, tmp_path):
    result = solve(Ensemble(labels).copies(6))
    result.save(tmp_path / "saved")
    assert str(DiscriminationResult.load(tmp_path / "saved")) == str(result)
