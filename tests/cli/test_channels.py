"""The command, for channels."""

import json
import re

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, qpy
from qiskit.quantum_info import (
    Kraus,
    random_quantum_channel,
    random_unitary,
)
from scipy.io import savemat

from qiskit_optdetect import (
    ChannelDiscrimination,
    ChannelResult,
)
from qiskit_optdetect.cli import main


def write_files(folder):
    first, second = (random_unitary(2, seed=seed).data for seed in range(2))
    circuits = [QuantumCircuit(1), QuantumCircuit(1)]
    circuits[1].u(0.3, 0.5, 0.9, 0)
    kraus = np.array(Kraus(random_quantum_channel(2, rank=2, seed=0)).data)
    (folder / "gate.qasm").write_text(qasm3.dumps(circuits[1]))
    with (folder / "gates.qpy").open("wb") as file:
        qpy.dump(circuits, file)
    np.save(folder / "stack.npy", [first, second])
    np.save(folder / "kraus.npy", kraus)
    np.savez(folder / "named.npz", U=first, noise=kraus, priors=[0.3, 0.7])
    savemat(folder / "pages.mat", {"U": np.dstack([first, second, np.eye(2)])})
    np.savetxt(folder / "matrix.csv", first, delimiter=",")
    texts = {"U": first.astype(str).tolist(), "noise": kraus.astype(str).tolist()}
    (folder / "named.json").write_text(json.dumps(texts))
    return {
        "I gate.qasm": (circuits, None),
        "gates.qpy": (circuits, None),
        "stack.npy": ([first, second], None),
        "kraus.npy S": ([list(kraus), "S"], None),
        "named.npz": ([first, list(kraus)], [0.3, 0.7]),
        "named.json": ([first, list(kraus)], None),
        "pages.mat": ([first, second, "I"], None),
        "matrix.csv T": ([first, "T"], None),
    }


def test_the_command_reads_operations(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for words, problem in write_files(tmp_path).items():
        assert main(["--channels", *words.split(), "--json", "--shots", "0"]) == 0, words
        found = json.loads(capsys.readouterr().out)["success_probability"]
        expected = ChannelDiscrimination(*problem).solve().success_probability
        assert found == pytest.approx(expected, abs=1e-8), words
    assert main(["gates.qpy", "--shots", "0"]) == 0
    assert "--channels" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_runs_adaptive_uses(tmp_path, capsys):
    files = {
        "--circuit": tmp_path / "a.qasm",
        "--save": tmp_path / "a",
        "--plot": tmp_path / "a.png",
    }
    flags = [str(word) for pair in files.items() for word in pair]
    assert main(["--channels", "I", "T", "--uses", "4", "--adaptive", "--seed", "1", *flags]) == 0
    assert re.search(
        "used 4 times in turn.*1.000000000.*: consistent", capsys.readouterr().out, re.S
    )
    assert qasm3.load(files["--circuit"]).count_ops()["unknown"] == 4
    assert ChannelResult.load(files["--save"]).to_dict()["adaptive"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("I X", "--channels"),
        ("0 + --uses 2", "--uses needs --channels"),
        ("--channels 0 +", "leave --channels out"),
        ("--channels I X --normalize", "does not go with"),
        ("--channels I T --uses 40", "--adaptive"),
    ],
)
def test_the_command_tells_states_from_channels(words, message, capsys):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err
