"""Kets, gates and channels as people and other tools write them."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Choi, Operator, Statevector, SuperOp
from qiskit_aer.noise import amplitude_damping_error

from qiskit_optdetect import (
    POVM,
    ChannelDiscrimination,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
)
from qiskit_optdetect.cli import main

HALF = 0.5**0.5


@pytest.mark.parametrize(
    ("text", "amplitudes"),
    [
        ("|0>", [1, 0]),
        ("(|0>+|1>)/sqrt(2)", [HALF, HALF]),
        ("1/√2 (|0⟩ − i|1⟩)", [HALF, -1j * HALF]),
        ("-(0.6|0> - 0.8*exp(i*pi/3)|1>)", [-0.6, 0.8 * np.exp(1j * np.pi / 3)]),
        ("(|0> + e^{iπ/4}|1>)/√2", [HALF, (1 + 1j) / 2]),
        ("1/2|00>+sqrt(3)/2|10>", [0.5, 0, 0.75**0.5, 0]),
        ("|1>⊗(0.6|0>+0.8|1>)", [0, 0, 0.6, 0.8]),
        ("(|+>+|->)/sqrt(2)", [1, 0]),
    ],
)
def test_one_parser_for_kets(text, amplitudes, tmp_path, capsys):
    np.testing.assert_allclose(Ensemble([text])[0].data, amplitudes, atol=1e-14)
    (tmp_path / "a.json").write_text(f'["{text}"]', encoding="utf-8")
    assert Ensemble.from_file(tmp_path / "a.json")[0].equiv(Statevector(amplitudes))
    assert main([text, ",".join(f"{a:.17g}" for a in amplitudes), "--shots", "0"]) == 0
    assert "success probability  0.5000000" in capsys.readouterr().out


@pytest.mark.parametrize("text", ["|0>+1", "|0>+|11>", "1/|0>", "|x>", "|0>^2", "(|0>", "1/2√2|0>"])
def test_what_is_no_ket_is_refused(text):
    with pytest.raises(InvalidInputError, match="is no ket"):
        Ensemble([text])


def test_polarisations_are_states(capsys):
    for letter, label in zip("HVDARL", "01+-rl"):
        ensemble = Ensemble([letter, f"|{letter}>"])
        assert all(state.equiv(Statevector.from_label(label)) for state in ensemble)
        assert ensemble.labels[0] == letter
    bell = Ensemble(["(|HV> + i|VH>)/sqrt(2)", "HD"])
    np.testing.assert_allclose(
        [s.data for s in bell], [[0, HALF, 1j * HALF, 0], [HALF, HALF, 0, 0]]
    )
    assert main(["H", "|D>", "--shots", "0"]) == 0
    assert "0.853553" in capsys.readouterr().out


def test_the_highest_digit_gives_all_states_their_dimension(capsys):
    qutrits = Ensemble(["|0> + |2>", "|1>", "+"], normalize=True)
    np.testing.assert_allclose(
        [s.data for s in qutrits], [[HALF, 0, HALF], [0, 1, 0], [HALF, HALF, 0]]
    )
    (pair,) = Ensemble(["0.6|02> + 0.8i|10>"])
    assert (pair.dims(), pair.data[2], pair.data[3]) == ((3, 3), 0.6, 0.8j)
    printed = str(Ensemble([pair])).splitlines()[-1].split("1.0000")[1]
    assert Ensemble([printed])[0].equiv(pair)
    povm = POVM.from_vectors(["|0>", "|1>", "|2>"])
    np.testing.assert_allclose(povm.probabilities("|1>"), [0, 1, 0])
    assert main(["|0>", "(|0>+|2>)/sqrt(2)", "--shots", "0"]) == 0
    assert "0.853553" in capsys.readouterr().out


def test_wide_kets_stay_labels_and_povms_take_kets():
    assert Ensemble(["|0>" * 60, f"|{'+' * 60}>"]).dim == 2**60
    assert POVM.from_vectors(["|+>", "(|0>-|1>)/sqrt(2)"]).probabilities("|->")[1] == pytest.approx(
        1
    )


def test_seven_digits_need_no_warning_but_four_do():
    Ensemble([[0.7071068, 0.7071068], [0.5773503, 0.8164966j]])
    with pytest.warns(OptDetectWarning, match="Repaired"):
        Ensemble([[0.7071, 0.7071]])


def test_standard_gates_by_name(capsys):
    angle = ChannelDiscrimination(["rx(pi/8)", "I"]).solve().success_probability
    assert angle == pytest.approx(
        ChannelDiscrimination([RXGate(np.pi / 8), "I"]).solve().success_probability
    )
    assert main(["--channels", "CX", "CZ"]) == main(["--channels", "rx(0.1)", "I"]) == 0
    assert f"{(1 + np.sin(0.05)) / 2:.9f}" in capsys.readouterr().out
    assert main(["--channels", "rx", "I"]) == 2
    assert "takes 1 angle" in capsys.readouterr().err
    assert ChannelDiscrimination(["SX", "II"]).solve().probe.dim == 4


def test_bare_superoperators_warn():
    matrices = [np.eye(4), np.kron(np.diag([1, 1j]), np.diag([1, -1j]))]
    with pytest.warns(OptDetectWarning, match="superoperators.*SuperOp"):
        ChannelDiscrimination(matrices)
    wrapped = ChannelDiscrimination([*map(SuperOp, matrices)]).solve()
    assert wrapped.success_probability == pytest.approx(0.853553, abs=1e-6)
    ChannelDiscrimination([np.eye(4), np.diag([1, 1, 1, -1])])


@pytest.mark.parametrize("project", [False, True])
@pytest.mark.parametrize("wrap", [Choi, np.array])
def test_a_choi_matrix_in_the_other_order_is_named(project, wrap):
    def swapped(matrix):
        return matrix.reshape(2, 2, 2, 2).transpose(1, 0, 3, 2).reshape(matrix.shape)

    cirqs = swapped(Choi(amplitude_damping_error(0.3).to_quantumchannel()).data)
    with pytest.raises(InvalidInputError, match=r"other order.*transpose\(1, 0, 3, 2\)"):
        ChannelDiscrimination([wrap(cirqs), "I"], project=project)
    remedied = ChannelDiscrimination([Choi(swapped(cirqs)), "I"]).solve()
    assert remedied.success_probability == pytest.approx(0.65)


HEADS = {
    2: 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\n',
    3: 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[2] q;\n',
}


@pytest.mark.parametrize(
    ("version", "line"),
    [(3, ""), (2, "gphase(0.3) q[0],q[1];"), (2, "gphase(0.3) ;"), (2, "gphase(-pi/4);")],
)
def test_openqasm_from_cirq_and_pennylane(version, line, tmp_path):
    (tmp_path / "a.qasm").write_text(f"{HEADS[version]}sxdg q[1];\n{line}\nrx(pi*0.2) q[0];\n")
    circuit = QuantumCircuit(2)
    circuit.sxdg(1)
    circuit.rx(np.pi / 5, 0)
    assert Ensemble.from_file(tmp_path / "a.qasm")[0].equiv(
        Statevector(Operator(circuit).data[:, 0])
    )


@pytest.mark.parametrize(
    ("version", "line"), [(2, "gpi(1) q[0];"), (3, "gpi(1) q[0];"), (3, "h q[0] gpi;")]
)
def test_other_dialects_get_the_line_and_the_word(version, line, tmp_path):
    (tmp_path / "a.qasm").write_text(f"{HEADS[version]}/* two\nlines */\n{line}\n")
    with pytest.raises(InvalidInputError, match="line 6.*'gpi'"):
        Ensemble.from_file(tmp_path / "a.qasm")
