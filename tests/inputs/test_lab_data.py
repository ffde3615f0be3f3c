"""Bloch and Stokes vectors, Pauli expectations and tomography counts, in every format."""

import json
import logging
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    Statevector,
    pauli_basis,
    random_density_matrix,
)
from scipy.io import savemat

from qiskit_optdetect import Ensemble, InvalidInputError, OptDetectWarning, library
from qiskit_optdetect.cli import main
from qiskit_optdetect.inputs.files import raw

STATES = [random_density_matrix(2, seed=seed) for seed in range(2)]
BLOCH = np.array([[s.expectation_value(Pauli(p)).real for p in "XYZ"] for s in STATES])
STOKES = np.column_stack([[1, 1], BLOCH[:, [2, 0, 1]]]) * [[3], [70]]
# Each pair has a total of its own.
COUNTS = np.array(
    [[s.expectation_value(DensityMatrix.from_label(k).data).real for k in "01+-rl"] for s in STATES]
) * [100, 100, 2000, 2000, 7, 7]
KINDS = {
    "bloch": (["x", "y", "z"], BLOCH),
    "pauli": (["<X>", "<Y>", "<Z>"], BLOCH),
    "stokes": (["S0", "S1", "S2", "S3"], STOKES),
    "counts": (list("HVDARL"), COUNTS),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads(path, states=STATES, **options):
    ensemble = Ensemble.from_file(path, **options)
    found = [DensityMatrix(state).data for state in ensemble]
    np.testing.assert_allclose(found, [DensityMatrix(s).data for s in states], atol=1e-9)
    return ensemble


def written(text, name="a.csv"):
    Path(name).write_text(text if isinstance(text, str) else json.dumps(text), encoding="utf-8")
    return name


@pytest.mark.parametrize("kind", KINDS)
def test_tables_in_rows_in_columns_and_shuffled(kind, caplog):
    names, values = KINDS[kind]
    table = pd.DataFrame(values, ["a", "b"], names).assign(prior=[0.3, 0.7])
    caplog.set_level(logging.INFO)
    for each in (table, table.T, table[table.columns[::-1]]):
        each.to_csv("a.csv")
        each.to_excel("a.xlsx")
        for path in ("a.csv", "a.xlsx"):
            ensemble = assert_reads(path)
            assert (ensemble.labels, ensemble.priors.tolist()) == (("a", "b"), [0.3, 0.7])
    assert ("R = (|0> + i|1>)" if kind in ("stokes", "counts") else "Bloch vectors") in caplog.text


@pytest.mark.parametrize("kind", KINDS)
def test_keys_in_every_other_format(kind):
    names, values = KINDS[kind]
    rows = values.tolist()
    for content in (
        [{"name": label, kind: row} for label, row in zip("ab", rows)],
        [{"name": label, kind: dict(zip(names, row))} for label, row in zip("ab", rows)],
        [{"name": label, **dict(zip(names, row))} for label, row in zip("ab", rows)],
        {kind: dict(zip("ab", rows))},
        {kind: rows, "labels": ["a", "b"]},
        {**dict(zip(names, values.T.tolist())), "names": ["a", "b"]},
    ):
        assert assert_reads(written(content, "a.json")).labels == ("a", "b")
    np.savez("a.npz", **{f"{kind}_vectors": values})
    savemat("a.mat", {kind: values.T})
    np.save("a.npy", np.rec.fromarrays(values.T, names=names))
    for path in ("a.npz", "a.mat", "a.npy", written(f"{kind} = {rows}", "a.txt")):
        assert_reads(path)


def test_two_qubits_have_qubit_zero_last():
    state, paulis = random_density_matrix(4, seed=1), pauli_basis(2)[1:]
    table = {p.to_label(): [state.expectation_value(p).real] for p in paulis}
    pd.DataFrame(table).to_csv("a.csv", index=False)
    assert_reads("a.csv", [state])


def test_states_that_are_named_like_components_stay_states():
    kets = {k: Statevector.from_label(label) for k, label in zip("HVDARL", "01+-rl")}
    pd.DataFrame({k: ket.data for k, ket in kets.items()}).T.set_axis(["a0", "a1"], axis=1).to_csv(
        "a.csv"
    )
    assert_reads("a.csv", kets.values())
    named = {"x": [0.6, 0.8], "y": [0.8, -0.6], "z": [1, 0]}
    assert_reads(written(named, "a.json"), map(Statevector, named.values()))


def test_a_guess_or_an_unknown_key_warns():
    np.save("bloch.npy", BLOCH)
    with pytest.warns(OptDetectWarning, match="Only its name"):
        assert_reads("bloch.npy")
    np.savez("a.npz", bloch=[[0, 0, 1], [0.6, 0.8, 0], [0, 0.5, 0]])
    with pytest.warns(OptDetectWarning, match="Each row"):
        Ensemble.from_file("a.npz")
    for content in ([{"name": "H", "spin": [0, 0, 1]}], {"directions": [[0, 0, 1], [0.6, 0.8, 0]]}):
        with pytest.warns(OptDetectWarning, match="is not known"):
            Ensemble.from_file(written(content, "a.json"))
    with pytest.warns(OptDetectWarning, match="'time' in a.csv was left out"):
        assert_reads(written("time,x,y,z\n5.5,0,0,1"), [Statevector([1, 0])])


def test_a_vector_that_is_too_long_follows_the_rule_for_project():
    unit = Ensemble.from_bloch([[0.6, 0, 0.8]]).states
    with pytest.warns(OptDetectWarning, match="Repaired"):
        assert_reads(written("x,y,z\n0.606,0,0.808"), unit)
    with pytest.raises(InvalidInputError, match="line 2.*project=True"):
        Ensemble.from_file(written("x,y,z\n0.9,0,1.2"))
    with pytest.warns(OptDetectWarning, match="moved line 2 of a.csv by 0.25"):
        assert_reads("a.csv", unit, project=True)
    with pytest.warns(OptDetectWarning, match=r"moved vectors\[0\] by 0.25"):
        assert Ensemble.from_bloch([[0.9, 0, 1.2]], project=True).states[0].equiv(unit[0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H,V,D,A,R,L\n5,5,0,0,3,1", "counts 0 and 0 for D and A"),
        ("H,V,D,A\n950,50,480,520\n500,500,20,980", "with all six"),
        ("S0,S1,S2,S3\n0,0,0,0", "intensity 0"),
        ("I,Q\n0.1,3.2\n0.4,2.7\n1.3,2.2", "'I', 'Q', which fit no layout"),
        ("950,50,480,520,33,70\n500,500,20,980,61,12", "like counts.*H, V, D"),
        ("\n".join(f"{k / 7},{3 - k / 9}" for k in range(1, 40)), "Raw readout shots.*dimension 2"),
    ],
)
def test_no_remedy_leads_to_nonsense(text, message):
    with pytest.raises(InvalidInputError, match=message):
        Ensemble.from_file(written(text))


def test_the_command_says_how_it_read_them(capsys):
    records = [{"name": "H", "bloch": [0, 0, 1]}, {"name": "D", "bloch": [1, 0, 0]}]
    for words in ([written(records, "a.json")], ["bloch:0,0,1", "counts:5,5,9,0,4,4"]):
        assert main([*words, "--shots", "0"]) == 0
        out, err = capsys.readouterr()
        assert ("0.853553" in out, "was read as Bloch vectors" in err) == (True, True)


def workbook(sheets, name="a.xlsx"):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)
    return name


def test_a_workbook_with_a_margin_a_title_and_several_sheets():
    first = [[None, "Run 2"], [], [None, "name", "a0", "a1"], [None, "R", 0.6, "0.8i"]]
    sheets = {"kets": first, "mixed": [[0.7, 0.1], [0.1, 0.3]], "empty": [], "notes": [["cold"]]}
    with pytest.warns(OptDetectWarning, match="'notes'.*left out"):
        ensemble = assert_reads(
            workbook(sheets, "any.name"), [[0.6, 0.8j], [[0.7, 0.1], [0.1, 0.3]]]
        )
    assert ensemble.labels == ("R", "mixed")


def test_what_a_workbook_hides_is_reported(monkeypatch):
    with pytest.raises(InvalidInputError, match="Row 2 .*formula without a stored value"):
        Ensemble.from_file(workbook({"s": [[1, 0], ["=SQRT(0.5)", "=A2"]]}))
    pd.DataFrame([[0.6, 0.8], [1, 0]]).to_excel("a.xlsx", index=False)
    with pytest.warns(OptDetectWarning, match="first row"):
        Ensemble.from_file("a.xlsx")
    unpacked = sum(member.file_size for member in zipfile.ZipFile("a.xlsx").infolist())
    monkeypatch.setattr(raw, "MAX_TEXT", unpacked - 1)
    with pytest.raises(InvalidInputError, match="holds more than"):
        Ensemble.from_file("a.xlsx")


def test_costs_and_gates_come_from_a_workbook_too(capsys):
    costs, gates = (
        workbook({"c": [[0, 2], [3, 0]]}, "c.xlsx"),
        workbook({"I": [[1, 0], [0, 1]], "Z": [[1, 0], [0, -1]]}),
    )
    assert main(["0", "+", "--strategy", f"bayes-cost:{costs}", "--shots", "0"]) == 0
    assert main(["--channels", gates, "--shots", "0"]) == 0
    assert "1.000000000" in capsys.readouterr().out


def test_any_coherent_states():
    states = library.coherent({"off": 0, "on": 0.3 + 0.4j})
    assert states.labels == ("off", "on")
    assert abs(states[0].inner(states[1])) ** 2 == pytest.approx(np.exp(-0.25))
    noisy = library.coherent([0.7, -0.7], thermal_photons=0.2)
    np.testing.assert_allclose(
        noisy[1].data, library.psk(2, 0.7, thermal_photons=0.2)[1].data, atol=1e-12
    )
