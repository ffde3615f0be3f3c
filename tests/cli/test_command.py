import json
import os
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.quantum_info import Statevector

from qiskit_optdetect import DiscriminationResult, __version__, decode_counts, library
from qiskit_optdetect.cli import main
from qiskit_optdetect.strategies import BayesCost
from tests.reference import solve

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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_qasm_as_windows_saves_it(report, tmp_path, dumps, newline, encoding):
    text = "// état\n" + dumps(CIRCUIT.measure_all(inplace=False))
    (tmp_path / "STATE.QASM").write_bytes(text.replace("\n", newline).encode(encoding))
    assert report("STATE.QASM r0")["success_probability"] == pytest.approx(EXPECTED)


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "words",
    [
        "|0> 0.6,0.8j --priors 1/4 3/4",
        "|0⟩ [0.6,0.8i] --priors 25% 75%",
        "1,0 -0.6,0.8 --priors 0.25,0.75",
        "|+> 0.6|+>-0.8i|-> --priors 0.25, 0.75",
        "1/sqrt(2),-1/sqrt(2) -0.6|->+0.8|+> --priors 0,25;0,75",
        "0 3,4 --priors 1,3 --normalize",
    ],
)
def test_typed_states_and_priors(report, words):
    helstrom = (1 + np.sqrt(1 - 4 * 0.25 * 0.75 * 0.36)) / 2
    assert report(words)["success_probability"] == pytest.approx(helstrom)


@pytest.mark.parametrize(
    "words",
    ["0 1 --priors 0,5", "0 1 --priors 0,1 0,9", "0 1 --priors 0,5,0,5", "0 0,5 --normalize"],
)
def test_a_decimal_comma_is_named(words, capsys):
    assert main(words.split()) == 2
    assert "decimal comma" in capsys.readouterr().err


def test_the_reading_is_said_and_can_be_chosen(capsys):
    np.savetxt("a.csv", [[1, 0.6, 0], [0, 0.8, 1]], delimiter=",")
    for flags, said in (
        ([], "warning: a.csv was read as 3 kets in columns"),
        (["--kets", "columns"], "note: "),
    ):
        assert main(["a.csv", "--shots", "0", *flags]) == 0
        assert said in capsys.readouterr().err
    assert main(["a.csv", "--kets", "rows"]) == 2
    assert "line 1 of a.csv has norm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("c.csv", "0,1\n3,0"),
        ("c.csv", "0,1\n0,1\n3,0"),
        ("c.csv", ";+;0\n+;0;3,0\n0;1,0;0"),
        ("c.txt", "# costs\n0 1\n3 0"),
        ("c.json", '{"costs": [[0, 1], [3, 0]]}'),
    ],
)
def test_costs_come_from_any_format(report, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    expected = solve(["0", "+"], [0.3, 0.7], strategy=BayesCost([[0, 1], [3, 0]])).objective_value
    found = report(f"0 + --priors 0.3 0.7 --strategy bayes-cost:{name}")
    assert found["objective_value"] == pytest.approx(expected)


def test_the_operators_are_printed_and_the_result_saved(report):
    found = report("0 r + --save result.npz")
    operators = np.array(found["operators"]["real"]) + 1j * np.array(found["operators"]["imag"])
    np.testing.assert_array_equal(operators, DiscriminationResult.load("result.npz").povm.operators)
    assert report(f"{'0' * 40} {'+' * 40}")["operators"] is None


def command(*words, **options):
    return subprocess.run(
        [sys.executable, "-m", "qiskit_optdetect", *words], stderr=subprocess.PIPE, **options
    )


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"qiskit-optdetect {__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize("words", [["bell"], ["0", "+"]])
def test_an_old_console_gets_plain_characters(words):
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    finished = command(*words, stdout=subprocess.PIPE, env=environment)
    printed = finished.stdout.decode("ascii")
    assert finished.stderr == b""
    assert "|M|" in printed
    assert "\\u" not in printed


@pytest.mark.slow
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    finished = command("0", "+", "--shots", "0", stdout=writer)
    os.close(writer)
    assert (finished.returncode, finished.stderr) == (141, b"")


@pytest.mark.slow
def test_openqasm_reads_no_bit_before_it_is_written(tmp_path):
    states, path = tmp_path / "states.npy", tmp_path / "tree.qasm"
    np.save(states, [state.data for state in library.symmetric(9, [1, 2]).states])
    assert main([str(states), "--method", "dynamic", "--circuit", str(path)]) == 0
    before = path.read_text().partition("if (")[0]
    assert set(re.findall(r"outcome\[(\d)\] = measure", before)) == set("0123")


def test_the_answer_comes_first_and_a_step_that_is_left_out_is_named(capsys):
    rng = np.random.default_rng(1)
    np.save("wide.npy", rng.normal(size=(4, 2**14)) + 1j * rng.normal(size=(4, 2**14)))
    words = ["wide.npy", "--normalize", "--kets", "rows"]
    assert main([*words, "--save", "result.npz"]) == 0
    out, err = capsys.readouterr()
    assert ("success probability" in out, "run were left out" in err) == (True, True)
    assert DiscriminationResult.load("result.npz").success_probability > 0.99
    assert main([*words, "--circuit", "out.qasm", "--json"]) == 2
    out, err = capsys.readouterr()
    assert "two-qubit gates" in json.loads(out)["left_out"]
    assert ("error: The circuit" in err, os.path.exists("out.qasm")) == (True, False)


@pytest.mark.slow
def test_a_far_shorter_circuit_is_pointed_out(capsys):
    np.save("many.npy", [state.data for state in library.random_ensemble(200, 2, seed=1)])
    assert main(["many.npy", "--shots", "1"]) == 0
    assert "--minimal finds an equally good one" in capsys.readouterr().err
    assert main(["many.npy", "--shots", "1", "--minimal"]) == 0
    out, err = capsys.readouterr()
    assert (int(re.search(r"Circuit: (\d+) CX", out)[1]) <= 3, "warning" in err) == (True, False)


@pytest.mark.parametrize("words", [["error-margin", "0.01"], ["error-margin 0.01"]])
def test_a_missing_colon_is_pointed_out(words, capsys):
    assert main(["0", "+", "--strategy", *words]) == 2
    assert "no colon. Write it as error-margin:ERROR" in capsys.readouterr().err


def test_help_has_an_example_that_runs(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    example = capsys.readouterr().out.split("examples:\n")[1].splitlines()[0]
    assert main([*example.split()[1:], "--shots", "0"]) == 0


def test_a_gate_label_may_have_a_minus_sign():
    assert main(["--channels", "I", "-Y", "--shots", "0"]) == 0
