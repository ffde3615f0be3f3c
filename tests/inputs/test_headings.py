"""Tables as labs lay them out: the headings decide, and the rest is left out and named."""

import io
import re
import warnings
import zipfile
from itertools import product
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from qiskit.quantum_info import DensityMatrix, Statevector, random_density_matrix

from qiskit_optdetect import Ensemble, InvalidInputError
from tests.inputs.test_lab_data import (
    KINDS,
    STATES,
    scratch,  # noqa: F401 (a fixture)
    workbook,
    written,
)

COUNTS = {"a": [962, 38, 520, 480, 510, 490], "b": [530, 470, 955, 45, 480, 520]}
MEASURED = Ensemble.from_bloch({"a": [0.04, 0.02, 0.924], "b": [0.91, -0.04, 0.06]})
WIDE = pd.DataFrame(COUNTS, list("HVDARL")).T
PAGE = Path(__file__).parents[2] / "docs/reference/files.md"


def read(source, **options):
    """The ensemble, and all warnings in one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        reader = Ensemble.from_file if isinstance(source, str) else Ensemble.from_table
        ensemble = reader(source, **options)
    return ensemble, [str(each.message) for each in caught]


def assert_same(found, expected, atol=1e-9):
    matrices = [[DensityMatrix(state).data for state in each] for each in (found, expected)]
    np.testing.assert_allclose(*matrices, atol=atol)


def in_every_container(frame):
    """As text with each delimiter, as a workbook and as itself; along and down."""
    for each in (frame, frame.T.rename_axis("Setting")):
        for options in ({}, {"sep": ";", "decimal": ","}, {"sep": "\t"}):
            yield written(each.to_csv(**options))
        each.to_excel("a.xlsx")
        yield "a.xlsx"
        yield each


@pytest.mark.parametrize(
    "name", ["Total", "Average", "std", "dark counts", "Time (s)", "err", "a_err"]
)
def test_what_is_no_state_is_left_out_and_named(name):
    frame = WIDE.copy()
    frame.loc[name] = 5 if "Time" in name else frame.sum()
    for source in in_every_container(frame):
        ensemble, (warning,) = read(source)
        assert_same(ensemble, MEASURED)
        assert (ensemble.labels, f"{name!r} in " in warning) == (("a", "b"), True)


@pytest.mark.parametrize("kind", KINDS)
def test_further_columns_are_left_out_in_one_warning(kind):
    names, values = KINDS[kind]
    frame = pd.DataFrame(values, ["a", "b"], names)
    frame = frame.assign(Run=[7, 8], Purity=[0.9, 0.8], Power=[0.9, None], Operator=["me", "you"])
    for source in in_every_container(frame):
        ensemble, (warning,) = read(source)
        assert_same(ensemble, STATES)
        assert warning.startswith("'Run', 'Purity', 'Power', 'Operator' in")
        assert ensemble.labels == ("a", "b")


@pytest.mark.parametrize(
    "headings",
    [
        [f"{letter} [cps]" for letter in "HVDARL"],
        [f"{letter} {{Hz}}" for letter in "HVDARL"],
        ["Horizontal", "Vertical", "+45", "-45", "RCP", "LCP"],
        ["0°", "90°", "45°", "135°", "right circular", "left circular"],
        ["N(H)", "N(V)", "N(D)", "N(A)", "N(R)", "N(L)"],
    ],
    ids=lambda headings: headings[0],
)
def test_units_and_other_names(headings):
    for source in in_every_container(WIDE.set_axis(headings, axis=1)):
        ensemble, notes = read(source)
        assert_same(ensemble, MEASURED)
        assert (ensemble.labels, notes) == (("a", "b"), [])


Z_AND_X = Ensemble.from_bloch([[0, 0, 0.5], [0.5, 0, 0]])
LONG = "\n".join(f"{name},{s},{n}" for name in COUNTS for s, n in zip("HVDARL", COUNTS[name]))


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("name,x,dx,y,dy,z,dz\na,0,.01,0,.01,.5,.01\nb,.5,.01,0,.01,0,.01", Z_AND_X, "'dx', 'dy'"),
        ("name,x,σx,y,σy,z,σz\na,0,.01,0,.01,.5,.01\nb,.5,.01,0,.01,0,.01", Z_AND_X, "'σx'"),
        ("name,S1 (%),S2 (%),S3 (%)\na,50,0,0\nb,0,50,0", Z_AND_X, None),
        ("name,S0 (mW),S1 (%),S2 (%),S3 (%)\na,3,50,0,0\nb,7,0,50,0", Z_AND_X, None),
        ("name,S0 (mW),S1 (µW),S2 (µW),S3 (µW)\na,2,1000,0,0\nb,4,0,2000,0", Z_AND_X, None),
        ("name,S0,s1,s2,s3\na,2,1,0,0\nb,2,0,1,0", Z_AND_X, "ambiguous"),
        ("name S0 (mW) S1 (mW) S2 (mW) S3 (mW)\na 2 1 0 0\nb 4 0 2 0", Z_AND_X, None),
        ("    x  y   z\na 0.0  0 0.5\nb 0.5  0 0.0", Z_AND_X, None),
        ("Day 2\nname,x,y,z\n,-,-,-\na,0,0,.5\nb,.5,0,0\nSigned by,me", Z_AND_X, "'Signed by'"),
        ("Day 2 of 3\n  a b\nx 0 .5\ny 0 0\nz .5 0", Z_AND_X, None),
        ("Day 2\n# name x y z\na 0 0 .5\nb .5 0 0", Z_AND_X, None),
        ("State,Setting,Counts\n" + LONG, MEASURED, None),
        (
            "State;Setting;Counts [cps];Time\n"
            + LONG.replace(",", ";").replace("\n", ",0;1\n")
            + ";1",
            MEASURED,
            "'Time'",
        ),
        (WIDE.map(lambda n: f"{n} ± {n**0.5:.0f}").to_csv(), MEASURED, None),
        (WIDE.T.map(lambda n: f"{n} +/- {n**0.5:.1f}").to_string(), MEASURED, None),
        ("name,a0,a1,Run\na,1,0,7\nb,0.6,0.8,8", [[1, 0], [0.6, 0.8]], "'Run'"),
        ("name,r1,r2,r3\na,0,0,1\nb,1,0,0", [[0, 0, 1], [1, 0, 0]], "for Bloch vectors, head them"),
    ],
)
def test_ordinary_files(text, expected, warning):
    ensemble, notes = read(written(text))
    assert_same(ensemble, Ensemble(expected))
    assert ensemble.labels == ("a", "b")
    assert [warning in each for each in notes] == ([] if warning is None else [True])


def test_a_total_with_an_unknown_name_is_pointed_out():
    frame = WIDE.copy()
    frame.loc["Gesamt"] = frame.sum()
    assert "sum of the others" in read(frame)[1][0]
    frame.loc["Gesamt"] = [11, 9, 12, 10, 8, 10]
    assert "faint and unpolarised" in read(frame)[1][0]


def test_states_may_have_names_like_those_of_asides():
    names = ["bright", "dark", "phase error", "sigma+", "time-bin early"]
    frame = pd.DataFrame(np.full((5, 3), 0.1), names, list("xyz"))
    assert Ensemble.from_table(frame).labels == tuple(names)


JAMES = [
    "HH",
    "HV",
    "VV",
    "VH",
    "RH",
    "RV",
    "DV",
    "DH",
    "DR",
    "DD",
    "RD",
    "HD",
    "VD",
    "VL",
    "HL",
    "RL",
]


@pytest.mark.parametrize(
    "settings", [JAMES, ["".join(each) for each in product("HVDARL", repeat=2)]]
)
def test_photon_pairs_have_their_first_letter_on_qubit_one(settings, caplog):
    pairs = [random_density_matrix(4, seed=seed) for seed in (1, 2)]
    single = dict(zip("HVDARL", map(Statevector.from_label, "01+-rl")))
    kets = [np.kron(single[first].data, single[second].data) for first, second in settings]
    counts = [[1e4 * np.vdot(ket, pair.data @ ket).real for ket in kets] for pair in pairs]
    caplog.set_level("INFO")
    for source in in_every_container(pd.DataFrame(counts, ["a", "b"], settings)):
        assert_same(read(source)[0], pairs)
    assert "first letter is qubit 1" in caplog.text


def test_one_sheet_for_each_state_and_a_sheet_of_notes():
    sheets = {name: [["Setting", "Counts"], *zip("HVDARL", COUNTS[name])] for name in COUNTS}
    sheets["Setup"] = [["Laser power", 12.5], ["Wavelength", 810], ["Operator", "me"]]
    ensemble, (warning,) = read(workbook(sheets))
    assert_same(ensemble, MEASURED)
    assert (ensemble.labels, "'Setup'" in warning) == (("a", "b"), True)


def test_hidden_rows_and_columns_are_left_out():
    rows = [
        ["name", "H", *"HVDARL"],
        ["a", 1, *COUNTS["a"]],
        ["old", *[5] * 7],
        ["b", 1, *COUNTS["b"]],
    ]
    book = openpyxl.load_workbook(workbook({"s": rows}))
    book.active.row_dimensions[3].hidden = book.active.column_dimensions["B"].hidden = True
    book.save("a.xlsx")
    ensemble, (warning,) = read("a.xlsx")
    assert_same(ensemble, MEASURED)
    assert re.search("hidden.*column 2, row 3", warning)


def test_a_formula_that_was_never_calculated_is_refused():
    frame = WIDE.astype(object)
    frame.loc["a", "H"] = "=900+62"
    frame.to_excel("a.xlsx", engine="xlsxwriter")
    with pytest.raises(InvalidInputError, match="Row 2 .*never calculated"):
        Ensemble.from_file("a.xlsx")


def test_formulas_that_give_empty_text_or_a_true_zero():
    """The file is edited into what Excel saves after it has calculated."""
    rows = [["name", *"xyz"], ["a", "=1-1", 0, 0.5], ["b", 0.5, 0, 0], ['=""'] * 4]
    with zipfile.ZipFile(workbook({"s": rows})) as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace('fullCalcOnLoad="1"', "")
            text = re.sub(r"(<f>1-1</f>)<v ?(/>|></v>)", r"\1<v>0</v>", text)
            new.writestr(name, text.replace('><f>""', ' t="str"><f>""'))
    assert_same(Ensemble.from_file("b.xlsx"), Z_AND_X)


def test_a_table_in_memory_has_the_rules_and_options_of_a_file():
    frame = pd.DataFrame({"x": [0, 0.5], "y": 0, "z": [0.5, 0], "p": [0.3, 0.7]}, index=[7, 3])
    columns = frame[["x", "y", "z"]]
    for table in (columns, columns.to_dict(), columns.to_dict("list"), dict(columns.items())):
        assert_same(Ensemble.from_table(table), Z_AND_X)
        assert Ensemble.from_table(table).labels == ("0", "1")
    assert Ensemble.from_table(columns, frame["p"][::-1]).priors.tolist() == [0.3, 0.7]
    named = columns.set_axis(["1", "#2"]).assign(prior=[0.3, 0.7])
    assert Ensemble.from_table(named).labels == ("1", "#2")
    assert Ensemble.from_table(named).priors.tolist() == [0.3, 0.7]
    kets = np.array([[1, 0], [0.6, 0.8j], [0, 1]])
    assert_same(Ensemble.from_table(pd.DataFrame(kets)), Ensemble(kets))
    in_columns = Ensemble.from_table(dict(zip("abc", kets)), kets="columns")
    assert_same(in_columns, Ensemble(kets))
    assert in_columns.labels == tuple("abc")
    for call in (Ensemble, Ensemble.from_bloch):
        with pytest.raises(InvalidInputError, match="Ensemble.from_table"):
            call(columns)
    for bad, message in (([[1, 0]], "dict of columns"), ({"x": [1], "y": [1, 2]}, "other rows")):
        with pytest.raises(InvalidInputError, match=message):
            Ensemble.from_table(bad)


WHOLE = WIDE.to_csv()
#: A file that is refused, its one remedy, and the file after following that.
REMEDIES = [
    (WIDE.iloc[:, :4].to_csv(), "Add R, L", WHOLE),
    (WIDE.iloc[:, :5].T.to_csv(), "Add L", WIDE.T.to_csv()),
    (WIDE.to_csv(header=False), "H, V, D, A, R, L for counts", WHOLE),
    (WHOLE.replace("470", ""), "Line 3 .*nothing for 'V'", WHOLE),
    (WHOLE.replace("470", "47O"), "Line 3 .*'47O' for 'V'", WHOLE),
    (WHOLE.replace("470", "470,5"), "8 entries, but the table has 7", WHOLE),
    (
        WHOLE.replace("962", "1.924").replace("38", "76"),
        "none for thousands",
        WHOLE.replace("962", "1924").replace("38", "76"),
    ),
    (WIDE[[*"HVDARLH"]].to_csv(), "'H' more than once", WHOLE),
    (f"State,Setting,Counts\n{LONG}\na,H,5", "'H' more than once", f"State,Setting,Counts\n{LONG}"),
    (WIDE[:1].to_csv() + WIDE.iloc[1:, ::-1].to_csv(), "Line 3 .*other headings again", WHOLE),
    (
        "name,S1,S2,S3\na,92.4,4,2\nb,6,91,-4",
        "heading S0, which is 100",
        "name,S0,S1,S2,S3\na,100,92.4,4,2\nb,100,6,91,-4",
    ),
    (
        "name,S1 (W),S2 (W),S3 (W)\na,.462,.02,.01\nb,.03,.455,-.02",
        "heading S0",
        "name,S0 (W),S1 (W),S2 (W),S3 (W)\na,.5,.462,.02,.01\nb,.5,.03,.455,-.02",
    ),
]


@pytest.mark.parametrize(("text", "remedy", "followed"), REMEDIES, ids=lambda each: each[:20])
def test_one_cause_and_one_remedy_that_gives_the_states(text, remedy, followed):
    with pytest.raises(InvalidInputError, match=remedy) as caught:
        Ensemble.from_file(written(text))
    assert len(re.findall(r"\. [A-Z]|\.$", str(caught.value))) == 2
    assert_same(Ensemble.from_file(written(followed)), MEASURED)


def test_any_other_shape_of_table_goes_through_pandas():
    text = "name,east,north,up\na,.04,.02,.924\nb,.91,-.04,.06"
    with pytest.raises(InvalidInputError, match=r"x, y, z.*from_table"):
        Ensemble.from_file(written(text))
    frame = pd.read_csv(io.StringIO(text), index_col=0).set_axis(list("xyz"), axis=1)
    assert_same(Ensemble.from_table(frame[["x", "y", "z"]]), MEASURED)


SAMPLES = re.findall(
    r"^```csv\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
)


@pytest.mark.parametrize("text", SAMPLES, ids=lambda text: text[:16])
def test_the_samples_in_the_manual(text):
    """The page says that all of them hold the same two states, or two copies of the first."""
    ensemble = Ensemble.from_file(written(text))
    expected = Ensemble.from_bloch([[0, 0, 1], [0.96, 0, 0.28]])
    assert_same(ensemble, [expected.copies(2)[0]] if ensemble.dim == 4 else expected)
    assert len(SAMPLES) == 8
