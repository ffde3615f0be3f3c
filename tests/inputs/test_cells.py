"""Every cell of a file is used or reported, and each remedy leads to the states that were meant."""

import json
import logging
import struct

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qpy, transpile
from qiskit.quantum_info import Statevector
from scipy.io import savemat

from qiskit_optdetect import Ensemble, InvalidInputError, OptDetectWarning
from tests.inputs.test_files import (
    KETS,
    REAL,
    as_cells,
    assert_holds,
    quietly,
    saved,
    scratch,  # noqa: F401 (a fixture)
    write,
)
from tests.reference import random_problem

ROOT_HALF = 0.5**0.5
RHO = random_problem(2, 1, rank=2)[0][0]
PAIR = [[1, 0], [0.6j, 0.8]]


@pytest.mark.parametrize(
    ("text", "states"),
    [
        (
            "cos(pi/8),sin(pi/8)\n1,0\n0,1",
            [[np.cos(np.pi / 8), np.sin(np.pi / 8)], [1, 0], [0, 1]],
        ),
        ('"1/Sqrt[2]","1/Sqrt[2]"\n1,0\n0,1', [[ROOT_HALF] * 2, [1, 0], [0, 1]]),
        ("name,ReH,ImH,ReV,ImV\nA,1,0,0,0\nB,0,0.6,0.8,0", PAIR),
        ("name,hRe,vRe,hIm,vIm\nA,1,0,0,0\nB,0,0.8,0.6,0", PAIR),
        ("name,a_r,a_i,b_r,b_i\nA,1,0,0,0\nB,0,0.6,0.8,0", PAIR),
        ("name,rea,ima,reb,imb\nA,1,0,0,0\nB,0,0.6,0.8,0", PAIR),
        (",A,B,C\nre0,1,0,0\nim0,0,0.6,0\nre1,0,0.8,1\nim1,0,0,0\nprior,.2,.3,.5", [*PAIR, [0, 1]]),
        ("c1,c0\n0,1\n0.8,0.6j\n1,0", [*PAIR, [0, 1]]),
        (str(KETS), KETS),
        (repr(KETS), KETS),
        (str(REAL), REAL),
        (repr(list(KETS)), KETS),
        (repr([list(ket) for ket in KETS]), KETS),
        (f"states = np.array({KETS.tolist()}, dtype=complex)  # run 3", KETS),
        ("\n".join(map(str, KETS)), KETS),
        (str(np.full(16, 0.15 + 0.2j)), [np.full(16, 0.25)]),
        ("[1 0; 0.6 0.8im; 0.5 - 0.5im -0.1 + 0.7im]", KETS),
        ("psi = [1 0\n 0.6 0.8i\n 0.5-0.5i -0.1+0.7i];", KETS),
        (
            "3×2 Matrix{ComplexF64}:\n 1.0+0.0im 0.0+0.0im\n 0.6+0.0im 0.0+0.8im\n"
            " 0.5-0.5im -0.1+0.7im",
            KETS,
        ),
        ("1,0\n0.6,0.8im\n0.5 - 0.5im,-0.1 + 0.7im", KETS),
        ("{{1, 0}, {6.*^-1, 0.8 I}, {(1 - I)/2, -0.1`15. + 0.7*I}}", KETS),
        (
            "{{0, I}, {1/Sqrt[2], Exp[I Pi/2]/Sqrt[2]}, {1, 0}}",
            [[0, 1], [ROOT_HALF, 1j * ROOT_HALF], [1, 0]],
        ),
        ("(1,0) (0,0)\n(0.6,0) (0,0.8)\n(0.5,-0.5) (-0.1,0.7)", KETS),
        ("(1,0),(0,0)\n(0.6,0),(0,0.8)\n(0.5,-0.5),(-0.1,0.7)", KETS),
    ],
)
def test_what_people_paste(text, states):
    found = Ensemble.from_file(write(text))
    assert len(found) == len(states)
    for state, ket in zip(found, states):
        assert state.equiv(Statevector(np.array(ket)), atol=1e-7)


def test_pasted_text_is_never_run(tmp_path):
    for text in ("[[open('ran', 'w'), 0], [0, 1]]", "__import__('os').mkdir('ran'),0.5\n1,0\n0,1"):
        with pytest.raises(InvalidInputError, match="Line 1"):
            Ensemble.from_file(write(text))
    assert not (tmp_path / "ran").exists()


def test_quoted_cells_keep_line_breaks_and_hashes():
    text = '1,0,"run 1 #2"\n0.6,0.8,"two\nlines"\n-0.28,0.96,"a\n# b"\n'
    ensemble = Ensemble.from_file(write(text))
    assert_holds(ensemble, REAL)
    assert ensemble.labels == ("run 1 #2", "two\nlines", "a\n# b")


def test_titles_and_comments_are_logged(caplog):
    with caplog.at_level(logging.INFO, "qiskit_optdetect"):
        Ensemble.from_file(write("Second run\n# warm\n1,0\n0.6,0.8\n-0.28,0.96"))
    assert "Line 1 of lab.csv was skipped as a title" in caplog.text
    assert "1 comment(s), from line 2" in caplog.text


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("foo,bar\n1,0\n0.6,0.8\n-0.28,0.96", "a.csv", "not understood: 'foo', 'bar'"),
        (
            "# Stokes parameters, run 2, cold\n1,0\n0.6,0.8\n-0.28,0.96",
            "a.csv",
            "other numbers than amplitudes",
        ),
        ("[(1,0), (0.6,0.8), (-0.28,0.96)]", "a.txt", "read as real kets"),
        (",a,b\n0.5,1,0\n1.5,0.6,0.8\n2.5,-0.28,0.96", "a.csv", "read as names"),
        (
            json.dumps(dict(zip("éab", REAL.tolist())), ensure_ascii=False).encode("cp1252"),
            "a.json",
            "not UTF-8",
        ),
    ],
)
def test_what_was_not_understood_is_reported(content, name, message):
    with pytest.warns(OptDetectWarning, match=message):
        assert_holds(Ensemble.from_file(write(content, name)), REAL)


def test_json_texts_under_a_name_are_amplitudes():
    ensemble = Ensemble.from_file(write('{"A":["1","0"],"B":["0.6j","0.8"]}', "a.json"))
    assert_holds(ensemble, PAIR)
    assert Ensemble.from_file(write('{"states":["1","0"]}', "a.json")).labels == ("1", "0")


def test_a_matrix_of_priors_goes_with_its_cells():
    cells = np.empty((2, 2), object)
    for index, label in np.ndenumerate([["0", "1"], ["+", "r"]]):
        cells[index] = Statevector.from_label(str(label)).data
    priors = np.array([[0.1, 0.2], [0.3, 0.4]])
    ensemble = Ensemble.from_file(saved(savemat, "a.mat", {"psi": cells, "priors": priors}))
    for label, prior in zip("01+r", priors.ravel()):
        (index,) = [i for i, s in enumerate(ensemble) if s.equiv(Statevector.from_label(label))]
        assert ensemble.priors[index] == pytest.approx(prior)


def twice(name, save, *items):
    with open(name, "wb") as file:
        for item in items:
            save(file, item)
    return name


def test_every_array_of_a_file_is_read():
    assert_holds(Ensemble.from_file(twice("a.npy", np.save, *KETS)), KETS)


@pytest.mark.parametrize(
    "make",
    [
        lambda parts: saved(np.savez, "a.npz", **parts),
        lambda parts: saved(savemat, "a.mat", parts),
        lambda parts: write(json.dumps({k: v.tolist() for k, v in parts.items()}), "a.json"),
    ],
)
@pytest.mark.parametrize("names", [("rho_re", "rho_im"), ("rhoReal", "rhoImag")])
def test_named_parts_are_joined(make, names):
    ensemble = Ensemble.from_file(make(dict(zip(names, (RHO.real, RHO.imag)))))
    assert_holds(ensemble, [RHO])
    assert ensemble.labels == ("rho",)


def test_openqasm_2_with_inverse_functions():
    text = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; ry(2*asin(0.8)) q[0];'
    assert_holds(Ensemble.from_file(write(text, "a.qasm")), [[0.6, 0.8]])


def with_matlab_string():
    """A version 7 file with one variable of the opaque class, as MATLAB saves a string."""

    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    savemat("plain.mat", {"psi": REAL})
    savemat("inner.mat", {"x": np.ones((6, 1), np.uint32)})
    with open("plain.mat", "rb") as plain, open("inner.mat", "rb") as inner:
        data, payload = plain.read(), inner.read()[128:]
    texts = b"".join(element(1, text) for text in (b"names", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + texts + payload)
    return write(data[:116] + struct.pack("<Q", len(data + opaque)) + data[124:] + opaque, "a.mat")


def prepared(ket):
    circuit = QuantumCircuit(2)
    circuit.initialize(ket, 0)
    circuit.swap(0, 1)
    return circuit


def rotation(ket):
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arctan2(ket[1], ket[0]), 0)
    return circuit


def exported(circuit):
    lowered = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    return write(qasm2.dumps(lowered), "a.qasm")


def dump(file, circuits):
    qpy.dump(circuits, file)


ROWS = "1,0\n0.6,0.8\n-0.28,0.96"
#: A file that is refused, its remedy, the file or the options that follow it, and the states.
REMEDIES = {
    "formula": ("f(pi/8),g(pi/8)\n" + ROWS, "Write a finite number", ROWS, REAL),
    "missing": (
        ",0\n0.6,0.8\n0.8,-0.6",
        "Fill in",
        "1,0\n0.6,0.8\n0.8,-0.6",
        [[1, 0], [0.6, 0.8], [0.8, -0.6]],
    ),
    "names": (",0\n0.6,0.8\n0.8,-0.6", "write 'name'", "name,0\nH,0.8\nV,-0.6", [[0.8, -0.6]]),
    "stokes": (
        "name,Stokes a,Stokes b,Stokes c\nH,1,0,0\nV,-1,0,0",
        "x, y, z.*kets='rows'",
        {"kets": "rows"},
        [[1, 0, 0]] * 2,
    ),
    "polar": ("mag0,phase0,mag1,phase1\n1,0,0,0\n.6,0,.8,.1", "re0, im0", ROWS, REAL),
    "flat": (
        "rho00,rho01,rho10,rho11\n.5,.5,.5,.5",
        "square block",
        ".5,.5\n.5,.5",
        [[ROOT_HALF] * 2],
    ),
    "squares": ("P0,P1\n1,0\n0.36,0.64", "re0, im0", ROWS, REAL),
    "errors": ("a,b,err a\n1,0,.01\n.6,.9,.01", "'err a', which fit no layout", ROWS, REAL),
    "scale": ("2,0\n3,4\n-7,24", "normalize=True", {"normalize": True}, REAL),
    "estimate": ("1.1,0\n0,-0.1", "project=True", {"project": True}, [[1, 0]]),
    "short row": (
        "note,1,2,3\n" + ROWS,
        "begin any other line with #",
        "#note,1,2,3\n" + ROWS,
        REAL,
    ),
    "totals": ("H,1,0\nV,0,1\nTotal,1,1", "Delete it", "H,1,0\nV,0,1", np.eye(2)),
    "commas": ("0,6,0,8\n1,0,0,0", "semicolons", "0,6;0,8\n1,0;0,0", [[0.6, 0.8], [1, 0]]),
    "marks": ("0,6;0.8\n1;0", "one decimal mark", "0,6;0,8\n1;0", [[0.6, 0.8], [1, 0]]),
    "pandas": (
        "0,1\n0.6,0.8\n0.8,0.6",
        "Write 0.0",
        "0.0,1.0\n0.6,0.8\n0.8,0.6",
        [[0, 1], [0.6, 0.8], [0.8, 0.6]],
    ),
    "lone part": ("re0,im1\n1,0\n0,1", "re0, im0", "re0,im0,re1,im1\n1,0,0,0\n0,.6,.8,0", PAIR),
    "two priors": ("prior,weight,a,b\n1,1,1,0", "Keep one", "prior,a,b\n1,1,0", [[1, 0]]),
    "shortened": ("[[1. 0. ... 0. 0.]]", r"as \.npy", lambda: saved(np.save, "a.npy", REAL), REAL),
    "side by side": (
        lambda: saved(np.savetxt, "a.txt", np.hstack([RHO.real, RHO.imag])),
        r"parts apart.*0\.5\+0\.5j",
        lambda: saved(np.savetxt, "a.txt", RHO),
        [RHO],
    ),
    "two columns": ("0.5,-0.5\n-0.1,0.7", "re0, im0", "re0,im0\n0.5,-0.5\n-0.1,0.7", KETS[2:]),
    "unnamed parts": (
        lambda: saved(np.savez, "a.npz", KETS[2].real, KETS[2].imag),
        r"real \+ 1j",
        lambda: saved(np.savez, "a.npz", KETS[2].real + 1j * KETS[2].imag),
        KETS[2:],
    ),
    "strings": (
        with_matlab_string,
        "^(?!.*-v7).*cellstr",
        lambda: saved(savemat, "a.mat", {"psi": REAL, "names": as_cells("abc")}),
        REAL,
    ),
    "hdf5": (
        lambda: write(b"MATLAB 7.3" + bytes(200), "a.mat"),
        "-v7",
        lambda: saved(savemat, "a.mat", {"a": REAL}),
        REAL,
    ),
    "archives": (
        lambda: twice("a.npz", np.savez, *REAL),
        "one call",
        lambda: saved(np.savez, "a.npz", *REAL),
        REAL,
    ),
    "dumps": (
        lambda: twice("a.qpy", dump, *map(rotation, REAL)),
        r"qpy.dump\(\[",
        lambda: twice("a.qpy", dump, [*map(rotation, REAL)]),
        REAL,
    ),
    "swaps": (
        lambda: write(qasm2.dumps(prepared(KETS[2])), "a.qasm"),
        r"basis_gates=\['u', 'cx'\], optimization_level=0",
        lambda: exported(prepared(KETS[2])),
        [np.kron(KETS[2], [1, 0])],
    ),
    "priors' shape": (
        lambda: saved(np.savez, "a.npz", a=np.eye(4), priors=[[0.1, 0.2], [0.3, 0.4]]),
        "flat list",
        lambda: saved(np.savez, "a.npz", a=np.eye(4), priors=[0.1, 0.2, 0.3, 0.4]),
        np.eye(4),
    ),
    "objects": (
        lambda: saved(np.save, "a.npy", as_cells(REAL)),
        "arrays of numbers",
        lambda: saved(np.save, "a.npy", REAL),
        REAL,
    ),
}


@pytest.mark.parametrize(("bad", "remedy", "followed", "states"), REMEDIES.values(), ids=REMEDIES)
def test_following_a_remedy_gives_the_states(bad, remedy, followed, states):
    name = bad() if callable(bad) else write(bad)
    with pytest.raises(InvalidInputError, match=remedy):
        Ensemble.from_file(name)
    if isinstance(followed, dict):
        assert_holds(quietly(name, **followed), states)
    else:
        assert_holds(quietly(followed() if callable(followed) else write(followed)), states)


def test_rescaling_does_not_hide_separate_parts():
    with pytest.raises(InvalidInputError, match="parts apart"):
        Ensemble.from_file(saved(np.save, "a.npy", np.hstack([RHO.real, RHO.imag])), normalize=True)
