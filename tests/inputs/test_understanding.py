"""Tables that could be misread: each is read rightly, or refused with its true cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector, state_fidelity

from qiskit_optdetect import Ensemble, InvalidInputError, OptimalDiscrimination
from qiskit_optdetect.cli import main
from qiskit_optdetect.exceptions import OptDetectWarning

SIX = "name,H,V,D,A,R,L/a,900,100,530,470,480,520/b,310,690,820,180,505,495"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, **options):
    """The ensemble and its warnings. A text with commas is a table, with "/" between its rows."""
    if isinstance(source, str) and "," in source:
        with open("a.csv", "w", encoding="utf-8") as file:
            file.write(source.replace("/", "\n"))
        source = "a.csv"
    reader = Ensemble.from_file if isinstance(source, str) else Ensemble.from_table
    with warnings.catch_warnings(record=True, action="always") as caught:
        return reader(source, **options), " ".join(str(each.message) for each in caught)


def long_form(header, *extras):
    rows = zip("HVDARL", (800, 400, 50, 50, 50, 50), *extras)
    return "/".join([header, *("a," + ",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize(
    ("text", "z"),
    [
        ("name,H [kcps],V [cps],D [cps],A [Hz],R [cps],L [cps]/a,9,1000,5,5,5,5", 0.8),
        ("name,H [KHz],V [Hz],D [Hz],A [Hz],R [Hz],L [Hz]/a,9,1000,5,5,5,5", 0.8),
        ("name,H,V,D,A,R,L/,kcps,cps,cps,cps,cps,cps/a,9,1000,5,5,5,5", 0.8),
        ("name,H (0°),V (90°),D (45°),A (135°),R (RCP),L (LCP)/a,9,1,5,5,5,5", 0.8),
        ("H (dBm),V (dBm),D (dBm),A (dBm),R (dBm),L (dBm)/20,10,-3,-3,17,17", 9 / 11),
        ("name,s1,s2,s3,DOP/a,1,0,0,0.5", 0.5),
        ("name,s1,s2,s3,DOP (%)/a,0.5,0,0,50", 0.5),
        ("Normalized s 1,Normalized s 2,Normalized s 3/1,0,0", 1),
        ("Normalized s 1,Normalized s 2,Normalized s 3,S 0 [mW],DOP [%]/1,0,0,4,90", 0.9),
        ("name,x,y,z/a,0.000(8),0.00(1),0.600(8)", 0.6),
        ("name,H,V,D,A,R,L/a,8 500,1 500,5 000,5 000,5 000,5 000", 0.7),
        ("circuit,observable,value/a,X,0/a,Y,0/a,Z,0.3/b,X,1/b,Y,0/b,Z,0", 0.3),
        (long_form("state,setting,counts,time (s)", (2, 2, 1, 1, 1, 1)), 1 / 3),
    ],
)
def test_read_rightly(text, z):
    assert read(text)[0][0].expectation_value(Pauli("Z")) == pytest.approx(z)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,H [kcps],V [cps],D,A,R,L/a,9,1000,5000,5000,5000,5000", "other units"),
        ("name,H [mW],V [Hz],D [Hz],A [Hz],R [Hz],L [Hz]/a,9,1000,5,5,5,5", "other units"),
        ("S0 [dBm],S1 [dBm],S2 [dBm],S3 [dBm]/10,5,1,1", "decibels"),
        (long_form("state,setting,counts,time (s)", (1, 2, 1, 1, 1, 1)), "counting times"),
        (long_form("state,setting,counts,Dauer [ms]", (1, 2, 1, 1, 1, 1)), "counting times"),
        ("setting,a,time/H,8,1/V,4,2/D,5,1/A,5,1/R,5,1/L,5,1", "counting times"),
        ("H,V,D,A,R,L,t_H,t_V,t_D,t_A,t_R,t_L/8,4,5,5,5,5,1,2,1,1,1,1", "counting times"),
        (long_form("state,setting,counts,prior", (1, 0.5, 1, 1, 1, 1)), "priors differ"),
        ("name,s1,s2,s3,DOP/a,0.7,0,0,0.5", "degree of polarisation"),
        ("name,x,y,z/a,n.a.,?,none", "'n.a.' for 'x'"),
        ("name,theta (deg),phi (deg)/a,30,45/b,90,10", "'theta \\(deg\\)', .*fit no layout"),
        ("name,P1 (mW),P2 (mW)/a,3.1,0.4/b,1.2,2.2", "fit no layout"),
    ],
)
def test_refused_without_advice_that_misreads(text, cause):
    with pytest.raises(InvalidInputError, match=cause) as error:
        read(text)
    assert "kets=" not in str(error.value)
    assert "normalize" not in str(error.value)


@pytest.mark.parametrize(
    "extra",
    [
        "Std. dev.,417.2,417.2,205.1,205.1,17.7,17.7",
        "σ,295,295,145,145,12.5,12.5",
        "Mittelwert,605,395,675,325,492.5,507.5",
        "Moyenne,605,395,675,325,492.5,507.5/Écart-type,417.2,417.2,205.1,205.1,17.7,17.7",
        "Somme,1210,790,1350,650,985,1015",
    ],
)
def test_a_statistic_is_left_out_or_named(extra):
    ensemble, warning = read(f"{SIX}/{extra}")
    assert (
        "left out" in warning
        if len(ensemble) == 2
        else warning.count("of the others") == len(ensemble) - 2
    )
    ensemble, warning = read(f"{SIX}/{extra}", select=["b", "a"])
    assert (ensemble.labels, warning) == (("b", "a"), "")


def test_what_is_left_out_is_explained():
    rows = "/".join(
        f"{name},{count},{count**0.5:.1f}"
        for name, count in zip("HVDARL", (900, 100, 500, 500, 500, 500))
    )
    assert len(read(f"setting,laser (cps),laser (cps) uncertainty/{rows}")[0]) == 1
    assert "were not subtracted" in read(f"{SIX}/dark counts,5,5,5,5,5,5")[1]
    assert "stands for several states" in read(f"{SIX}/a,90,10,53,47,48,52")[1]
    np.savez("a.npz", a=[1.0, 0], b=[0.6, 0.8], fidelities=[0.72, 0.69])
    np.savez("b.npz", a=[1.0, 0], b=[0.6, 0.8], treue=[0.72, 0.69])
    assert read("a.npz")[0].labels == read("b.npz")[0].labels == ("a", "b")


def test_a_grid_of_coincidences_is_one_pair():
    pair, letters = Statevector([0.6, 0.48j, 0, 0.64]), dict(zip("LRADVH", "lr-+10"))
    counts = [
        [1e6 * state_fidelity(pair, Statevector.from_label(a + b)) for b in letters.values()]
        for a in letters.values()
    ]
    frame = pd.DataFrame(np.round(counts), [*letters], [*letters])
    frame.to_csv("a.csv")
    for source in ("a.csv", frame):
        (state,), warning = read(source)
        assert state_fidelity(state, pair) > 0.9999
        assert "one pair" in warning
    frame.to_csv("a.csv", index_label="state")
    assert len(read("a.csv")[0]) == 6


def test_frames_keep_their_types_and_names():
    frame = pd.DataFrame({"run": [1, 2, 3, 3], "x": [0, 0.5, 0.1, 0.3], "y": 0.0, "z": 0.2})
    means = frame.groupby("run").mean()
    assert read(means)[0].labels == ("1", "2", "3")
    assert read(means.set_axis(["a0", "a1", "a2"], axis=1), kets="rows", normalize=True)[
        0
    ].labels == (
        "1",
        "2",
        "3",
    )
    for orient in ("columns", "records", "index"):
        means.to_json("a.json", orient=orient)
        assert read("a.json")[0][2].expectation_value(Pauli("X")) == pytest.approx(0.2)
    with pytest.raises(InvalidInputError, match="'rho' holds whole states"):
        read(
            pd.DataFrame(
                {"name": ["a"], "rho": pd.Series([DensityMatrix.from_label("0")], dtype=object)}
            )
        )


def test_two_kets_that_look_like_a_density_matrix():
    assert read("0.8,0.3/0.3,0.2", kets="rows", normalize=True)[0].ranks == (1, 1)
    assert read("0.8,0.3/0.3,0.2")[0].ranks == (2,)


def test_select_picks_variables_sheets_and_states(capsys):
    scipy.io.savemat(
        "a.mat", {"psi": [1.0, 0], "axis": [0.5, 2.0], "phi": [0.6, 0.8], "t": np.arange(9.0)}
    )
    with pytest.raises(InvalidInputError, match="psi, axis, phi, t.*select") as error:
        read("a.mat")
    assert "normalize" not in str(error.value)
    assert read("a.mat", select=["phi", "psi"])[0].labels == ("phi", "psi")
    assert main(["a.mat", "--select", "psi", "phi", "--shots", "0"]) == 0
    assert "0.9000" in capsys.readouterr().out
    frame = pd.DataFrame(
        {"prior": [0.2, 0.2, 0.6], "x": 0.1, "y": 0, "z": [0.9, -0.3, 0.5]}, [*"abc"]
    )
    with pd.ExcelWriter("a.xlsx") as book:
        frame.to_excel(book, sheet_name="raw")
        (frame * [1, 2, 1, 1]).to_excel(book, sheet_name="corrected")
    assert read("a.xlsx", select="corrected")[0]["a"].expectation_value(
        Pauli("X")
    ) == pytest.approx(0.2)
    assert read(frame, select=["c", "a"])[0].priors == pytest.approx([0.75, 0.25])
    with pytest.raises(InvalidInputError, match="select has 'd'"):
        read(frame, select=["d"])


def test_an_ensemble_says_how_it_was_read():
    assert "Read as tomography counts" in str(read(SIX)[0])
    assert "Read as amplitudes" in str(read("a0,a1/1,0")[0])


def test_files_and_counts_are_sent_to_their_readers():
    with pytest.raises(InvalidInputError, match="from_file"):
        OptimalDiscrimination("counts.csv")
    for counts in ([{"0": 5, "1": 3}] * 2, {"a": {"Z": {"0": 5}}}):
        with pytest.raises(InvalidInputError, match="from_counts"):
            OptimalDiscrimination(counts)


@pytest.mark.parametrize("names", [{}, {"name": ["a", "b"]}])
@pytest.mark.parametrize("axes", ["XYZ", "xyz"])
def test_two_rows_from_pandas_are_no_counts_of_the_bits_0_and_1(tmp_path, axes, names):
    vectors = np.array([[0.6, 0.1, 0.7], [0.2, 0.5, 0.3]])
    pd.DataFrame({**names, **dict(zip(axes, vectors.T))}).to_json(tmp_path / "a.json")
    ensemble = Ensemble.from_file(tmp_path / "a.json")
    found = [[state.expectation_value(Pauli(axis)) for axis in "XYZ"] for state in ensemble]
    assert np.allclose(found, vectors)


@pytest.mark.parametrize("orient", ["columns", "split", "table"])
def test_the_remedy_for_other_json_from_pandas_gives_the_states(tmp_path, orient):
    path = tmp_path / "a.json"
    pd.DataFrame({"a0": [1.0, 0.6], "a1": [0.0, 0.8]}).to_json(path, orient=orient)
    with pytest.raises(InvalidInputError, match=f"read_json.*'{orient}'.*from_table"):
        Ensemble.from_file(path)
    assert np.allclose(Ensemble.from_table(pd.read_json(path, orient=orient))[1].data, [0.6, 0.8])


def test_a_fault_in_a_long_table_names_its_file(tmp_path):
    rows = [f"a,{setting},500,{0.1 if setting == 'V' else 1}" for setting in "HVDARL"]
    (tmp_path / "lab.csv").write_text("\n".join(["state,setting,counts,prior", *rows]))
    with pytest.raises(InvalidInputError, match="Line 2 of .*lab.csv.*priors differ"):
        Ensemble.from_file(tmp_path / "lab.csv")


def long_form(heading, entries):
    rows = [f"a,{setting},{entry}" for setting, entry in zip("HVDARL", entries)]
    return "\n".join([f"state,setting,{heading}", *rows])


@pytest.mark.parametrize(
    ("text", "z"),
    [
        ("setting,laser (dBm)\nH,20\nV,10\nD,17\nA,17\nR,17\nL,17", 9 / 11),
        ("setting,laser (kcps)\nH,9\nV,1\nD,5\nA,5\nR,5\nL,5", 0.8),
        (long_form("value,unit", ["9,kHz", "1000,Hz", *["500,Hz"] * 4]), 0.8),
        (long_form("value,unit", ["20,dBm", "10,dBm", *["17,dBm"] * 4]), 9 / 11),
    ],
)
def test_a_unit_counts_wherever_it_stands_and_leaves_no_shots(tmp_path, text, z):
    (tmp_path / "lab.csv").write_text(text)
    ensemble = Ensemble.from_file(tmp_path / "lab.csv")
    assert ensemble[0].expectation_value(Pauli("Z")) == pytest.approx(z)
    with pytest.raises(InvalidInputError, match="Rates, powers and shares"):
        ensemble.resampled()


@pytest.mark.parametrize(
    "text",
    [
        long_form("counts,shots", ["800,1000", "400,2000", *["500,1000"] * 4]),
        "name,H,V,D,A,R,L,tH,tV,tD,tA,tR,tL\na,800,400,500,500,500,500,1,2,1,1,1,1",
    ],
)
def test_other_names_for_unequal_exposures_are_refused(tmp_path, text):
    (tmp_path / "lab.csv").write_text(text)
    with pytest.raises(InvalidInputError, match="counting times that differ"):
        Ensemble.from_file(tmp_path / "lab.csv")


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("Powers in dBm\nname,H,V,D,A,R,L\na,20,10,17,17,17,17", "speaks of decibels"),
        (
            "setting,counts,Messzeit\nH,800,1\nV,400,2\nD,500,1\nA,500,1\nR,500,1\nL,500,1",
            "other numbers beside 'counts'",
        ),
    ],
)
def test_what_may_change_the_states_is_never_passed_over_in_silence(tmp_path, text, doubt):
    (tmp_path / "lab.csv").write_text(text)
    with pytest.warns(OptDetectWarning, match=doubt):
        Ensemble.from_file(tmp_path / "lab.csv")
