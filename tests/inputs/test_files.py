"""Files as labs save them give the states that were written, or one line with the cause."""

import io
import json
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2, qasm3, transpile
from qiskit.quantum_info import DensityMatrix
from scipy.io import savemat

from qiskit_optdetect import Ensemble, InvalidInputError, OptDetectWarning
from qiskit_optdetect.inputs import numbers
from qiskit_optdetect.inputs.files import raw
from tests.hard_ensembles import density, random_state
from tests.reference import solve

KETS = np.array([[1, 0], [0.6, 0.8j], [0.5 - 0.5j, -0.1 + 0.7j]])
REAL = np.array([[1, 0], [0.6, 0.8], [-0.28, 0.96]])
NAMES, PRIORS = ("H", "é", "L"), [0.5, 0.2, 0.3]
REUSED = {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(content, name="lab.csv", encoding="utf-8"):
    with open(name, "wb") as file:
        file.write(content.encode(encoding) if isinstance(content, str) else content)
    return name


def quietly(name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptDetectWarning)
        return Ensemble.from_file(name, **options)


def assert_holds(ensemble, states):
    found = [DensityMatrix(state).data for state in ensemble]
    np.testing.assert_allclose(found, [density(np.asarray(each)) for each in states], atol=1e-12)


def as_matlab(rows, delimiter, gap="", mark="."):
    cells = [
        [f"{z.real:.17f}{gap}{'-' if z.imag < 0 else '+'}{gap}{abs(z.imag):.17f}i" for z in row]
        for row in rows
    ]
    return "\r\n".join(delimiter.join(row) for row in cells).replace(".", mark)


def as_parts(kets):
    columns = {
        f"{part}{i}": getattr(column, key)
        for i, column in enumerate(kets.T)
        for part, key in (("re", "real"), ("im", "imag"))
    }
    return pd.DataFrame(columns).to_csv(index=False)


def saved(function, name, *arguments, **options):
    function(name, *arguments, **options)
    return name


WRITERS = {
    "savetxt": lambda k: saved(np.savetxt, "a.txt", k),
    "savetxt csv": lambda k: saved(np.savetxt, "a.csv", k, delimiter=",", header="Run 7, day 2"),
    "pandas": lambda k: write(pd.DataFrame(k).to_csv()),
    "pandas, no index": lambda k: write(pd.DataFrame(k).to_csv(index=False)),
    "pandas tsv": lambda k: write(pd.DataFrame(k).to_csv(sep="\t"), "a.tsv", "utf-16"),
    "writematrix": lambda k: write(as_matlab(k, ",")),
    "disp": lambda k: write(as_matlab(k, "   ", " "), "a.dat"),
    "excel": lambda k: write(
        "sep=;\nMessung;;\n\n" + as_matlab(k, ";", mark=","), encoding="utf-8-sig"
    ),
    "npy": lambda k: saved(np.save, "a.npy", k),
    "npz": lambda k: saved(np.savez_compressed, "a.npz", kets=k),
    "mat": lambda k: saved(savemat, "a.mat", {"kets": k}),
    "json text": lambda k: write(
        json.dumps([[str(z) for z in row] for row in k.tolist()]), "a.json"
    ),
    "json parts": lambda k: write(
        json.dumps({"real": k.real.tolist(), "imag": k.imag.tolist()}), "a.json"
    ),
    "json pairs": lambda k: write(json.dumps(np.stack([k.real, k.imag], -1).tolist()), "a.json"),
    "parts": lambda k: write(as_parts(k)),
}


@pytest.mark.slow
@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=12, **REUSED)
@given(st.integers(2, 5), st.integers(2, 6), st.booleans(), st.integers(0, 999))
def test_random_kets_come_back(writer, dim, count, in_columns, seed):
    rng = np.random.default_rng(seed)
    kets = np.array([random_state(rng, dim, 1) for _ in range(count)])
    assert_holds(quietly(WRITERS[writer](kets.T if in_columns else kets)), kets)


MATRIX_WRITERS = {
    "npy": lambda m: saved(np.save, "a.npy", m),
    "npz": lambda m: saved(np.savez, "a.npz", *m),
    "last axis": lambda m: saved(savemat, "a.mat", {"rho": np.moveaxis(m, 0, 2)}),
    "variables": lambda m: saved(savemat, "a.mat", {f"rho{i}": each for i, each in enumerate(m)}),
    "below": lambda m: saved(np.savetxt, "a.txt", np.vstack(m)),
    "beside": lambda m: saved(np.savetxt, "a.txt", np.hstack(m)),
    "json": lambda m: write(json.dumps(np.stack([m.real, m.imag], -1).tolist()), "a.json"),
}


@pytest.mark.parametrize("writer", MATRIX_WRITERS)
@settings(max_examples=12, **REUSED)
@given(st.integers(2, 4), st.integers(1, 4), st.integers(1, 2), st.integers(0, 999))
def test_random_matrices_come_back(writer, dim, count, rank, seed):
    rng = np.random.default_rng(seed)
    matrices = np.array([density(random_state(rng, dim, rank)) for _ in range(count)])
    assert_holds(Ensemble.from_file(MATRIX_WRITERS[writer](matrices)), matrices)


NAMED = {
    "plain": "name,prior,a,b\nH,0.5,1,0\né,0.2,0.6,0.8j\nL,0.3,0.5-0.5j,-0.1+0.7j\n",
    "german": "Messung vom 1.2.;;;\n;;;\nZustand;a;b;Prior (%)\nH;1;0;50\n\n"
    "é;0,6;0,8i;20\nL;0,5-0,5i;−0,1+0,7i;30\n;;;\n",
    "quoted": '"name","prior","0","1"\n"H","50%","1","0"\n'
    '"é","20%","0,6","0,8i"\n"L","30%","0,5-0,5i","-0,1+0,7i"',
    "spaces": "% run 3\n# name prior a b\nH 1/2 1 0  # calibrated\n"
    "é 1/5 0.6 0.8j\nL 3/10 (0.5-0.5j) (-0.1+0.7j)\n",
    "columns": ",H,é,L\n|0>,1,0.6,0.5-0.5j\n|1>,0,0.8j,-0.1+0.7j\nprior,0.5,0.2,0.3\n",
    "reordered": "|1>,name,|0>,prior\n-,-,-,-\n0,H,1,.5\n.8j,é,.6,.2\n-.1+.7j,L,.5-.5j,.3",
    "pandas": pd.DataFrame(KETS, index=NAMES).assign(prior=PRIORS).to_csv(),
    "pandas column": pd.DataFrame(KETS).assign(name=NAMES, prior=PRIORS).to_csv(),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("layout", NAMED)
def test_names_and_priors(layout, encoding):
    text = NAMED[layout].replace("−", "-") if encoding == "cp1252" else NAMED[layout]
    name = write(text, encoding=encoding)
    ensemble = quietly(name) if encoding == "cp1252" else Ensemble.from_file(name)
    assert_holds(ensemble, KETS)
    assert (ensemble.labels, ensemble.priors.tolist()) == (NAMES, pytest.approx(PRIORS))


def as_cells(items):
    cells = np.empty(len(items), object)
    cells[:] = list(items)
    return cells


TEXTS = [[str(z) for z in ket] for ket in KETS.tolist()]


@pytest.mark.parametrize(
    "make",
    [
        lambda: saved(np.savez, "a.npz", **dict(zip("HDL", KETS)), priors=PRIORS),
        lambda: saved(np.savez, "a.npz", **dict(zip("HDL", KETS)), p=PRIORS),
        lambda: saved(np.savez, "a.npz", states=KETS, labels=[*"HDL"], priors=PRIORS),
        lambda: saved(savemat, "a.mat", {**dict(zip("HDL", KETS[:, :, None])), "priors": PRIORS}),
        lambda: saved(savemat, "a.mat", {"run": dict(zip("HDL", KETS)), "priors": PRIORS}),
        lambda: saved(
            savemat, "a.mat", {"psi": as_cells(KETS), "names": as_cells("HDL"), "prior": PRIORS}
        ),
        lambda: write(
            json.dumps(
                {"H": "0", "D": TEXTS[1], "L": TEXTS[2], "priors": {"L": 0.3, "H": "1/2", "D": 0.2}}
            ),
            "a.json",
        ),
        lambda: write(
            json.dumps({"states": TEXTS, "labels": [*"HDL"], "priors": PRIORS}), "a.json"
        ),
        lambda: write(
            json.dumps(
                [{"name": n, "prior": p, "amplitudes": k} for n, p, k in zip("HDL", PRIORS, TEXTS)]
            ),
            "a.json",
        ),
    ],
)
def test_variables_become_labels(make):
    ensemble = Ensemble.from_file(make())
    assert_holds(ensemble, KETS)
    assert (ensemble.labels, ensemble.priors.tolist()) == (tuple("HDL"), pytest.approx(PRIORS))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("00,1,0\n01,0.6,0.8\n10,-0.28,0.96", ("00", "01", "10")),
        ("name,a,b\n0,1,0\n+,0.6,0.8\n1,-0.28,0.96", tuple("0+1")),
    ],
)
def test_names_that_look_like_numbers(text, labels):
    ensemble = Ensemble.from_file(write(text))
    assert_holds(ensemble, REAL)
    assert ensemble.labels == labels


def test_a_lone_row_with_a_counting_start_is_one_ket():
    assert_holds(Ensemble.from_file(write("name,a,b\nV,0,1")), [[0, 1]])


def test_rows_or_columns():
    with pytest.warns(OptDetectWarning, match="3 kets in columns"):
        assert_holds(Ensemble.from_file(saved(np.save, "a.npy", KETS.T)), KETS)
    assert_holds(Ensemble.from_file("a.npy", kets="columns"), KETS)
    unitary = np.array([[0.6, 0.8j], [0.8, -0.6j]])
    with pytest.warns(OptDetectWarning, match="in rows.*columns have norm 1 too.*kets='columns'"):
        assert_holds(Ensemble.from_file(saved(np.save, "a.npy", unitary)), unitary)
    assert_holds(Ensemble.from_file("a.npy", kets="columns"), unitary.T)
    with pytest.raises(InvalidInputError, match="row 1 of a.npy has norm 3.*normalize=True"):
        Ensemble.from_file(saved(np.save, "a.npy", 3 * KETS))
    with pytest.warns(OptDetectWarning, match="in rows.*Neither"):
        assert_holds(Ensemble.from_file("a.npy", normalize=True), KETS)
    with pytest.warns(OptDetectWarning, match="2 kets in rows"):
        bell = Ensemble.from_file(
            saved(np.save, "a.npy", [[1, 0, 0, 1], [0, 1, 1, 0]]), normalize=True
        )
    assert bell.dim == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,1,0\n0.2,0.6,0.8\n0.3,-0.28,0.96", "column 1.*priors"),
        ("1,0,0.5\n0.6,0.8,0.2\n-0.28,0.96,0.3", "column 3.*priors"),
        ("1 1 0\n2 0.6 0.8\n3 -0.28 0.96", "running number"),
        ("0,1\n1.0,0.0\n0.6,0.8\n-0.28,0.96", "Line 1.*header"),
        ("a,1,0\nb,0.6,0.8\n#c,0,1\nd,-0.28,0.96", "Line 3.*comment"),
        ("a,b,c\n1,0,\n0.6,0.8,\n-0.28,0.96,", "'c' in .*left out"),
        ("a,1,0,good\nb,0.6,0.8,noisy\nd,-0.28,0.96,good", "column 4.*left out"),
    ],
)
def test_a_guess_is_never_silent(text, message):
    with pytest.warns(OptDetectWarning, match=message):
        assert_holds(Ensemble.from_file(write(text)), REAL)


def test_small_unheaded_priors_are_not_taken_for_amplitudes():
    kets = np.array([random_state(np.random.default_rng(seed), 2, 1) for seed in range(10)])
    assert_holds(
        quietly(saved(np.savetxt, "a.txt", np.column_stack([kets, np.full(10, 0.1)]))), kets
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0\n0.6,O.8\n0,1", "Line 2 .*'O.8' in column 2"),
        ("0.6x,0.8\n1,0\n0,1", "Line 1 .*'0.6x'"),
        ("a,b\n0.6,\n1,0\n0,1", "Line 2 .*nothing for 'b'"),
        ("H,0.6,x\nV,0,1\nD,1,0", "Line 1 .*'x'"),
        ("H,1\nV,0,1\nD,1,0", "Line 1 .*2 entries"),
        ("H,0.6\nV,0,1\nD,1,0", "Line 1 .*2 entries"),
        ("1,0\n0,1\n#VALUE!,0.5", "Line 3 .*#VALUE!"),
        ("nan,nan\n1,0\n0,1", "Line 1 .*'nan'"),
        ("1,0\n0,1\n0.6,0.8,0", "Line 3 .*3 entries"),
        ("1,0\n0,1\n(0.6),0.8", r"Line 3 .*\(0.6\)"),
        ("1,0\n\n0.6,0.9\n0,1", "line 3 .*norm"),
        ("0,6,0,8\n1,0,0,0", "Line 1 .*decimal commas"),
        ("0,6\n0,8", "decimal commas"),
        ("0,6;0.8\n1;0", "Line 1 .*one decimal mark"),
        ("0,1\n0.6,0.8\n0.8,0.6", "Line 1 .*pandas"),
        ("Px,Py,Pz\n0,0,1\n1,0,0", "x, y, z or S0"),
        ("prior,a,b\n-1,1,0\n2,0,1", "line 2 .*prior"),
        ("re0,im1\n1,0\n0,1", "matching real"),
        ("H,1,0\nV,0,1\nTotal,1,1", "Line 3 .*totals"),
        (",a,b\n0,0.5,0.5", "norm"),
        ("", "no numbers"),
        ("just words", "no numbers"),
    ],
)
def test_faults_name_the_line(text, message):
    with pytest.raises(InvalidInputError, match=message):
        Ensemble.from_file(write(text))


SAMPLES = [
    *((text, "a.csv") for text in NAMED.values()),
    (json.dumps({"states": TEXTS, "priors": PRIORS, "labels": NAMES}), "a.json"),
]
EDITS = st.tuples(
    st.integers(0, 200), st.integers(0, 4), st.text('01.,;e-+ij()"[]{}:#%/\n\t x\0é', max_size=4)
)


@pytest.mark.slow
@settings(max_examples=400, **REUSED)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, min_size=1, max_size=4), st.booleans())
def test_damaged_text_gets_one_line(sample, edits, normalize):
    text, name = sample
    for place, length, insert in edits:
        place %= len(text) + 1
        text = text[:place] + insert + text[place + length :]
    try:
        fault = "" if len(quietly(write(text, name), normalize=normalize)) else None
    except InvalidInputError as error:
        fault = str(error)
    assert "\n" not in fault


class Bomb:
    def __reduce__(self):
        return open, ("unpickled", "w")


def workbook():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: saved(np.savez, "a.npz", a=np.array([Bomb()])), "never read"),
        (lambda: write(pickle.dumps(Bomb()), "a.dat"), "pickle"),
        (lambda: saved(solve(["0", "+"]).save, "a.npz"), "saved result, not a file of states"),
        (lambda: write(json.dumps(solve(["0", "+"]).to_dict()), "a.json"), "not a file of states"),
        (lambda: write(workbook(), "a.xlsx"), "as CSV"),
        (lambda: write(workbook(), "a.csv"), "as CSV"),
        (lambda: write(b"MATLAB 7.3 MAT-file" + bytes(200), "a.mat"), "-v7"),
        (lambda: write('{"H": [1, 0], "H": [0, 1]}', "a.json"), "2 times"),
        (lambda: write("[[1, 0],\n[0, null]]", "a.json"), r"\[1\]\[1\]"),
        (lambda: write("[[1, 0],\n[0 1]]", "a.json"), "line 2"),
        (lambda: write("[[1, 0], [0, 1, 0]]", "a.json"), r"\[1\] in a.json has dimension 3"),
        (lambda: write("[" * 100_000, "a.json"), "JSON"),
        (lambda: ".", "Cannot read"),
    ],
)
def test_other_files_are_told_what_to_do(make, message, tmp_path):
    with pytest.raises(InvalidInputError, match=message):
        Ensemble.from_file(make())
    assert not (tmp_path / "unpickled").exists()


def test_large_files_are_refused_unread(monkeypatch):
    with open("a.csv", "wb") as file:
        file.truncate(raw.MAX_TEXT + 1)
    with pytest.raises(InvalidInputError, match="32 MiB"):
        Ensemble.from_file("a.csv")
    monkeypatch.setattr(raw, "MAX_BINARY", 2**20)
    np.savez_compressed("a.npz", a=np.zeros(2**18))
    savemat("a.mat", {"a": np.zeros(2**18)}, do_compression=True)
    for name in ("a.npz", "a.mat"):
        with pytest.raises(InvalidInputError, match="1 MiB"):
            Ensemble.from_file(name)


@pytest.mark.parametrize(
    ("method", "dumps"),
    [("initialize", qasm2.dumps), ("prepare_state", qasm2.dumps), ("prepare_state", qasm3.dumps)],
)
def test_following_the_advice_on_prepared_states_works(method, dumps):
    circuit, ket = QuantumCircuit(2), np.kron(KETS[1], KETS[2])
    getattr(circuit, method)(ket)
    with pytest.raises(InvalidInputError, match=r"transpile\(circuit.*QPY"):
        Ensemble.from_file(write(dumps(circuit), "a.qasm"))
    text = dumps(transpile(circuit, basis_gates=["u", "cx"]))
    assert_holds(Ensemble.from_file(write(text, "a.qasm")), [ket])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(1e-1+-2.5E+0j)", 0.1 - 2.5j),
        ("−0.5 − 1i", -0.5 - 1j),
        ("-i/sqrt(2)", -1j / 2**0.5),
        ("sqrt(2/3)", (2 / 3) ** 0.5),
        ("1/√2", 0.5**0.5),
        ("1.5D-1", 0.15),
        ("12.5 %", 0.125),
        *(
            (text, None)
            for text in ("", "1 2", "1/0", "1e999", "inf", "1_0", "2j+1j", "1+2", "I", "--1")
        ),
    ],
)
def test_numbers(text, value):
    assert numbers.number(text) == (value and pytest.approx(value))
