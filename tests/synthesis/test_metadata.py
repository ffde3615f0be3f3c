import json
import re

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator

from qiskit_optdetect import (
    InvalidInputError,
    decode_counts,
    library,
)
from qiskit_optdetect.cli import main
from qiskit_optdetect.strategies import Unambiguous
from tests.reference import circuit_operators, solve

CIRCUIT = solve(library.trine()).to_circuit()


def test_every_pattern_decodes_in_every_notation():
    shots = {0: 1, 1: 20, 2: 300, 3: 4000}
    expected = np.bincount(CIRCUIT.metadata["outcomes"], list(shots.values()))
    for key in (int, hex, "{:02b}".format):
        outcomes = decode_counts(CIRCUIT, {key(pattern): n for pattern, n in shots.items()})
        assert (outcomes.tolist(), outcomes.dtype.kind) == (expected.tolist(), "i")
    assert decode_counts(CIRCUIT, BitArray.from_counts(shots, 2)).tolist() == expected.tolist()
    assert decode_counts(CIRCUIT, BitArray.from_counts([shots] * 2, 2)).shape == (2, 3)


def test_wide_registers_keep_their_byte_order():
    circuit = QuantumCircuit(
        9, metadata={"optdetect_format": 1, "num_outcomes": 2, "outcomes": [0] * 256 + [1] * 256}
    )
    assert decode_counts(circuit, BitArray.from_counts({256: 5, 0: 2}, 9)).tolist() == [2, 5]


def test_patterns_that_only_noise_makes_are_inconclusive():
    result = solve(["000", "00+"], strategy=Unambiguous())
    operators = circuit_operators(result.to_circuit("analytic"), 8)
    assert np.linalg.matrix_rank(operators, tol=1e-9).tolist() == [1, 1, 6]


@pytest.mark.parametrize(
    "counts",
    [
        {"0": 1},
        {"0 1": 1},
        {"000": 1},
        {4: 1},
        {"00": np.nan},
        {"00": -1},
        [4],
        "01",
        BitArray.from_counts({0: 1}, 3),
    ],
)
def test_other_counts_are_refused(counts):
    with pytest.raises(InvalidInputError, match="counts"):
        decode_counts(CIRCUIT, counts)


@pytest.mark.parametrize(
    ("metadata", "message"), [({}, "no outcome table"), ({"optdetect_format": 99}, "Upgrade")]
)
def test_other_circuits_are_refused(metadata, message):
    with pytest.raises(InvalidInputError, match=message):
        decode_counts(QuantumCircuit(2, metadata=metadata), {"00": 1})


def test_an_exported_parity_circuit_can_be_decoded(tmp_path):
    states = []
    for sign in (0, 1):
        ghz = QuantumCircuit(16)
        ghz.ry((-1) ** sign * np.pi / 2, 0)
        ghz.cx(range(15), range(1, 16))
        (tmp_path / f"{sign}.qasm").write_text(qasm2.dumps(ghz))
        states.append(ghz)
    files = [str(tmp_path / name) for name in ("0.qasm", "1.qasm", "out.qasm")]
    assert main([*files[:2], "--shots", "0", "--circuit", files[2]]) == 0
    text = (tmp_path / "out.qasm").read_text()
    (bits,), outcomes, _ = map(json.loads, re.findall(r"^// .*?: (.*)", text, re.MULTILINE))
    for sent, state in enumerate(states):
        program = qasm3.loads(text).compose(state, front=True)
        for key in AerSimulator().run(program, shots=20).result().get_counts():
            assert outcomes[sum(int(key[-1 - bit]) for bit in bits) % 2] == sent


def test_a_family_from_a_newer_release_is_named():
    circuit = CIRCUIT.copy()
    circuit.metadata["family"] = "braided"
    result = solve(library.trine())
    for call in (result.evaluate, lambda each: result.verify(circuit=each)):
        with pytest.raises(InvalidInputError, match="'braided'.*Upgrade"):
            call(circuit)
