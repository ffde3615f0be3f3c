"""Counts and circuits that come from a lab."""

import numpy as np
import pandas as pd
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.result import QuasiDistribution
from qiskit_aer import AerSimulator

from qiskit_optdetect import (
    InvalidInputError,
    decode_counts,
    library,
)
from tests.reference import assert_drawn_from, rotation, solve

TWO = solve(["0", "+"])


@pytest.mark.slow
def test_verify_takes_a_plain_circuit():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.add_register(ClassicalRegister(1), ClassicalRegister(1))
    circuit.measure([0, 1], [0, 1])
    with pytest.raises(InvalidInputError, match="value 3.*table"):
        TWO.verify(circuit=circuit)
    circuit.metadata["outcomes"] = [0, 0, 0, 1]
    for plain in (circuit, rotation(0)):
        run = TWO.verify(circuit=plain, seed=1)
        assert (run.predicted, run.consistent) == (pytest.approx(0.75), True)
        assert_drawn_from(run.counts[1], np.array([0.5, 0.5]))
    assert circuit.metadata == {"outcomes": [0, 0, 0, 1]}


def test_counts_from_a_lab():
    run = TWO.analyze([[850, 150], [14, 86]])
    assert (run.success_rate, run.consistent, run.shots) == (pytest.approx(0.855), True, 100)
    assert not TWO.analyze(np.array([[800, 200], [14, 86]])).consistent
    named = pd.DataFrame({"+": [86, 150], "0": [14, 850]}, index=["+", "0"])
    assert TWO.analyze(named).counts.tolist() == run.counts.tolist()
    for table in (
        [[1, 2, 3], [4, 5, 6]],
        [[0.85, 0.15], [0.15, 0.85]],
        [[0, 0], [1, 1]],
        [850, 150],
    ):
        with pytest.raises(InvalidInputError, match="table"):
            TWO.analyze(table)


def test_unequal_rows_keep_the_tests_level():
    """A test of the formulas alone, so here the counts are drawn and not measured."""
    rng = np.random.default_rng(0)
    runs = [TWO.analyze(rng.multinomial([3000, 60], TWO.confusion_matrix)) for _ in range(500)]
    assert np.mean([run.p_value < 0.02 for run in runs]) <= 0.035
    assert (
        np.mean(
            [
                low <= TWO.success_probability <= high
                for low, high in (run.confidence_interval for run in runs)
            ]
        )
        >= 0.93
    )


def test_single_shots_and_mitigated_counts():
    circuit = solve(library.paper_example()).to_circuit()
    for shots in (["0", "1", "1"], [0, 1, 1], np.array([0, 1, 1]), ["0x0", "0x1", "0x1"]):
        assert decode_counts(circuit, shots).tolist() == [0, 1, 2]
    assert decode_counts(circuit, {"0": 10.5, "1": -0.5}).tolist() == [0, 10.5, -0.5]
    assert decode_counts(circuit, QuasiDistribution({1: 1.0})).dtype == float


def test_counts_in_a_dict_are_matched_by_label():
    result = solve({"H": "0", "D": "+"})
    table = [[850, 150], [0, 430]]
    for counts in ({"D": table[1], "H": table[0]}, {"H": {"D": 150, "H": 850}, "D": {"D": 430}}):
        assert result.analyze(counts).counts.tolist() == table
    with pytest.raises(InvalidInputError, match="states are"):
        result.analyze({"H": table[0], "V": table[1]})
    with pytest.raises(InvalidInputError, match="decode_counts"):
        result.analyze({"H": {"0": 850, "1": 150}, "D": {"1": 430}})


def test_a_povm_that_was_appended_decodes_its_counts():
    povm = solve(library.trine(), [0.32, 0.35, 0.33]).povm
    program = QuantumCircuit(2, 2)
    program.ry(0.7, 0)
    program.append(povm, [0, 1], [0, 1])
    aer = AerSimulator(seed_simulator=1)
    counts = aer.run(transpile(program, aer), shots=4000).result().get_counts()
    assert_drawn_from(decode_counts(povm, counts), povm.probabilities([np.cos(0.35), np.sin(0.35)]))
