import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.quantum_info import Statevector

from qiskit_optdetect import decode_counts
from qiskit_optdetect.cli import main

CIRCUIT = QuantumCircuit(2)
CIRCUIT.sx(0)
CIRCUIT.cry(0.7, 0, 1)
# Against the label "r0", which tells the two qubits apart.
EXPECTED = (1 + np.sqrt(1 - abs(Statevector(CIRCUIT).inner(Statevector.from_label("r0"))) ** 2)) / 2


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def report(capsys):
    def run(words):
        assert main(["--json", "--shots", "0", *words.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_papers_example(capsys):
    assert main(["0", "+", "1", "--priors", "0.1", "0.6", "0.3", "--seed", "1"]) == 0
    printed = capsys.readouterr().out
    for part in ("0.785410197", "certified gap", "0.712665301", "0 CX", "┤M├", ": consistent"):
        assert part in printed


def test_json_has_the_run(report):
    found = report("trine --shots 300 --seed 1 --solver SCS --method analytic")
    assert (found["solver"], found["circuit"]["num_qubits"]) == ("SCS", 2)
    assert np.sum(found["verification"]["counts"]) == 900
    assert found == report("trine --shots 300 --seed 1 --solver SCS --method analytic")


@pytest.mark.parametrize(
    ("words", "labels"),
    [
        ("+ -", ["+", "-"]),
        ("-0 -1 --seed 1 -r", ["-0", "-1", "-r"]),
        ("++ -- -+", ["++", "--", "-+"]),
        ("--priors 0.5 0.5 -- - 0", ["-", "0"]),
        ("-- -- ++", ["--", "++"]),
        ("--- --+", ["---", "--+"]),
    ],
)
def test_labels_that_begin_with_a_minus(report, words, labels):
    assert report(words)["labels"] == labels


def test_an_ambiguous_separator_is_pointed_out(capsys):
    assert main(["--shots", "0", "--", "++", "+-"]) == 0
    assert "Give it twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "value"),
    [
        ("0 + --strategy unambiguous", 1 - 0.5**0.5),
        ("0 + --strategy neyman-pearson:0.1", 0.8),
        ("0 + --strategy bayes-cost:costs.npy", 1 - 0.5**0.5),
        ("pbr --strategy unambiguous-exclusion", 1),
        ("bell --ppt 0", 0.5),
        ("BB84 --priors 1 1 1 1 --normalize", 0.5),
        ("psk:2:0.5", (1 + np.sqrt(1 - np.exp(-1))) / 2),
    ],
)
def test_strategies_and_library_names(report, words, value):
    np.save("costs.npy", [[0, 2], [2, 0]])
    assert report(words)["objective_value"] == pytest.approx(value, abs=1e-7)


def test_arrays_and_qpy(report):
    ket, other = Statevector(CIRCUIT).data, Statevector.from_label("r0").data
    matrices = [np.outer(vector, vector.conj()) for vector in (ket, other)]
    for name, array in {"ket": ket, "column": ket[:, None], "rho": matrices[0]}.items():
        np.save(name, array)
    np.save("kets", [ket, other])
    np.save("rhos", matrices)
    with open("state.qpy", "wb") as file:
        qpy.dump(CIRCUIT, file)
    for words in (
        "ket.npy r0",
        "column.npy r0",
        "rho.npy r0",
        "kets.npy",
        "rhos.npy",
        "state.qpy r0",
    ):
        assert report(words)["success_probability"] == pytest.approx(EXPECTED)
    np.save("basis", np.eye(2))
    assert report("basis.npy")["labels"] == ["basis[0]", "basis[1]"]


@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_qasm_as_windows_saves_it(report, tmp_path, dumps, newline, encoding):
    text = "// état\n" + dumps(CIRCUIT.measure_all(inplace=False))
    (tmp_path / "STATE.QASM").write_bytes(text.replace("\n", newline).encode(encoding))
    assert report("STATE.QASM r0")["success_probability"] == pytest.approx(EXPECTED)


def test_written_files(report, tmp_path):
    np.save("a\nqubit x;", [1, 0])
    assert main(["a\nqubit x;.npy", "+", "1", "--circuit", "c.qasm", "--plot", "p.png"]) == 0
    assert qasm3.loads((tmp_path / "c.qasm").read_text()).num_qubits == 1
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert main(["trine", "--circuit", "c.qpy", "--plot", "p.svg", "--shots", "0"]) == 0
    with open("c.qpy", "rb") as file:
        assert len(decode_counts(qpy.load(file)[0], {"11": 1})) == 3


class Bomb:
    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize(
    "words",
    [
        "",
        "0 00",
        "nonsense",
        "0 trine",
        "psk:two:1",
        "0 1 --priors 1",
        "0 1 --priors -1 2",
        "0 1 --priors a b",
        "0 1 --shots -1",
        "0 1 --seed -1",
        "0 1 --solver best",
        "0 1 --strategy error-margin",
        "0 1 --strategy error-margin:x",
        "0 1 --strategy error-margin:2",
        "0 1 --strategy minimax --ppt 0",
        "0 1 --unknown",
        "0 1 --plot p.txt",
        "0 1 --plot missing/p.png",
        "0 missing.npy",
        "0 objects.npy",
        "0 pickled.npy",
        "0 empty.qasm",
        "0 junk.qasm",
        "0 broken.qasm",
        "0 junk.qpy",
        "0 cut.qpy",
    ],
)
def test_bad_input_gets_one_line_and_spares_the_output(words, tmp_path, capfd):
    np.save("objects.npy", np.array([Bomb()]))
    with open("cut.qpy", "wb") as file:
        qpy.dump(CIRCUIT, file)
        file.truncate(file.tell() - 60)
    contents = {"pickled.npy": pickle.dumps(Bomb()), "junk.qasm": b"\x01`?", "junk.qpy": b"junk"}
    contents |= {
        "empty.qasm": b"",
        "broken.qasm": b"OPENQASM 2.0;\nqreg q[1]\n",
        "out.qasm": b"old",
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    assert main(["--circuit", "out.qasm", *words.split()]) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith("qiskit-optdetect: error: ")
    assert (tmp_path / "out.qasm").read_text() == "old"
    assert not (tmp_path / "unpickled").exists()
