"""Each exercise's check passes the solution, and gives a hint for plausible wrong answers."""

import re
from fractions import Fraction
from pathlib import Path

import nbformat
import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_optdetect

FOLDER = Path(__file__).parent.parent / "tutorials"
TUTORIALS = sorted(FOLDER.glob("*.ipynb"))
Z_BASIS = 'q.POVM.from_vectors(["0", "1"])'
WRONG = {
    "skewed_circuit": [
        "circuit(1, ('ry', -np.arctan(1 / 9), 0))",
        "circuit(1, ('ry', np.pi / 4, 0))",
        "circuit(1, ('ry', np.arctan(1 / 9) / 2, 0))",
        "circuit(1, ('ry', np.arctan(1 / 9) + np.pi, 0))",
        "circuit(1, ('ry', 6.3, 0))",
        "circuit(1, ('u', np.arctan(1 / 9), 0, 0, 0))",
    ],
    "fewest_copies": ["1", "4", "10", "7.97"],
    "noisy_povm": [
        Z_BASIS,
        "q.POVM(list(noisy_povm)[::-1])",
        "solve(['0', '+']).povm",
    ],
    "my_povm": [
        "q.square_root_measurement(q.library.paper_example())",
        "q.POVM([my_povm[i] for i in (0, 2, 1)])",
    ],
    "threshold": ["0", "1", "0.1", "0.9 / (1 / threshold - 1)"],
    "ceiling": ["lambda m, d: 1 - d / m", "lambda m, d: 0.5", "lambda m, d: 1 / m"],
    "tetrahedron_povm": [Z_BASIS, "q.POVM(list(tetrahedron_povm)[::-1])"],
    "bb84_circuit": [
        "q.OptimalDiscrimination(q.library.bb84()).solve().povm.to_circuit()",
        "circuit(1, ('rx', np.pi / 2, 0))",
    ],
    "never_povm": ["solve(q.library.trine()).povm", "q.POVM(list(never_povm)[::-1])"],
    "skewed_povm": ["solve(['0', '+'], 'unambiguous').povm", Z_BASIS],
    "least_overlap": ["0.81", "0.1", "0.95", "1", "0"],
    "best_confidence": ["1 / 2", "1"],
    "photons_needed": ["photons_needed[::-1]", "np.sqrt(photons_needed)"],
    "kennedy_error": [
        "lambda a: np.exp(-6 * a) / 2",
        "lambda a: np.exp(-2 * a**2) / 2",
        "lambda a: np.exp(-4 * a**2)",
    ],
    "neglected": ['["-3-3i", "-3+3i", "+3-3i", "+3+3i"]', "[5, 6, 9, 10]"],
    "shares": ["[1 / 3] * 3", "[1, 1 / 2, 1 / 2]"],
    "break_even": ["0.01", "np.sqrt(3) / 2"],
    "frugal": [
        "eight.to_circuit(max_two_qubit_gates=budget + 1)",
        "eight.to_circuit(max_two_qubit_gates=0)",
    ],
    "enough": ["enough - 1", "2 * enough"],
    "parity_circuit": ["circuit(3, ('cx', 0, 2), ('cx', 0, 1), ('h', 0))", "circuit(3)"],
    "memory": ["(7, 10)", "(5, 5)", "3"],
    "x_or_h": ["1", "(1 + np.sin(np.pi / 8)) / 2"],
    "decay_probe": ["[1, 0]", "[0.5**0.5] * 2"],
    "uses_for_certainty": ["1", "14", "4", "10_000"],
    "local_circuit": ["circuit(2, ('cx', 0, 1), table=[0, 0, 2, 2])", "circuit(2)"],
    "costs": ["1 - np.array(costs)", "np.transpose(costs)", "[[0, 1], [1, 0], [0, 1]]"],
    "excluding_povm": ["q.POVM(list(excluding_povm)[::-1])", 'solve(["0", "1", "+"]).povm'],
    "shared_basis": [Z_BASIS, "q.POVM.from_vectors([[0.8, 0.6], [0.6, -0.8]])"],
    "silent": ["4 / 9", "8 / 9", "0.933"],
    "awkward": ['["00", "10", "+1", "-1"]', '["00", "01", "10", "11"]', "q.library.bell()"],
}
# Each wrong answer to these has a hint of its own.
DISTINCT = {
    "skewed_circuit",
    "noisy_povm",
    "my_povm",
    "photons_needed",
    "x_or_h",
    "silent",
    "awkward",
}
ALSO_RIGHT = {
    "skewed_circuit": "circuit(1, ('ry', np.radians(6.3), 0))",
    "noisy_povm": "q.POVM.from_vectors(np.array([[1, -0.24], [0.24, 1]]) / np.hypot(1, 0.24))",
    "bb84_circuit": "circuit(1, ('h', 0))",
    "threshold": "round(threshold, 2)",
    "best_confidence": "Fraction(2, 3)",
    "photons_needed": "np.round(photons_needed, 1)",
    "break_even": "0.13",
    "x_or_h": "0.85",
    "shared_basis": 'q.POVM.from_vectors(["r", "l"])',
    "silent": "0.67",
    "fewest_copies": "np.ceil(7.96)",
    "ceiling": "lambda m, d: min(1, d / m)",
    "enough": "np.ceil(enough - 0.5)",
    "memory": "np.ceil(np.log2([5, 5]))",
    "uses_for_certainty": "np.ceil(7.0)",
    "costs": "np.array(costs, float)",
}


NAN = float("nan")
# No exercise has any of these as its answer.
NONSENSE = [
    *(
        NAN,
        np.inf,
        -1,
        10**9,
        1j,
        True,
        None,
        "text",
        {},
        {"a": None},
        object(),
        len,
        np.array(2),
    ),
    *([], [NAN] * 2, [NAN] * 3, [NAN] * 4, [None] * 2, [None] * 4, [0, 0], [1, [2, 3]]),
    np.full((3, 2), NAN),
    lambda *_: NAN,
    lambda *_: "text",
    lambda: 1,
    QuantumCircuit(1),
    qiskit_optdetect.POVM([np.eye(3)]),
    qiskit_optdetect.POVM([np.eye(2) / 5] * 5),
]


@pytest.fixture(autouse=True)
def _course_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)


def solve(states, strategy=None):
    return qiskit_optdetect.OptimalDiscrimination(states, strategy=strategy).solve()


def circuit(width, *gates, table=None):
    made = QuantumCircuit(width, metadata={"outcomes": table} if table else {})
    for name, *arguments in gates:
        getattr(made, name)(*arguments)
    made.measure_all()
    return made


def code_of(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.slow
@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_checks(path, capsys):
    names = {
        "np": np,
        "q": qiskit_optdetect,
        "circuit": circuit,
        "solve": solve,
        "Fraction": Fraction,
    }

    def verdict(cell):
        capsys.readouterr()
        exec(cell, names)
        return capsys.readouterr().out

    checked = []
    for cell in code_of(path.parent / "solutions" / path.name):
        printed = verdict(cell)
        found = re.fullmatch(r'check\("(\w+)"\)', cell)
        if found is None:
            continue
        name = found[1]
        checked.append(name)
        assert (cell in code_of(path), printed[:4]) == (True, "True"), name
        solution = names[name]
        verdicts = []
        for answer in [*NONSENSE, circuit(1, ("ry", NAN, 0))]:
            names[name] = answer
            printed = verdict(cell)
            assert re.match(r"Not yet\. .{20}", printed), (name, answer)
            assert "states[" not in printed, (name, answer)
        names[name] = solution
        for answer in [*WRONG[name], ALSO_RIGHT.get(name, name)]:
            names[name] = eval(answer, names)
            is_wrong = answer in WRONG[name]
            verdicts.append(verdict(cell))
            assert re.match(r"Not yet\. .{20}" if is_wrong else "True", verdicts[-1]), answer
            names[name] = solution
        wordings = {re.sub(r"[\d.]", "", each) for each in verdicts}
        assert name not in DISTINCT or len(wordings) == len(verdicts), verdicts
    assert len(checked) == 3


def test_a_missing_answer_is_named(capsys):
    exec("from course import check; check('silent')", {})
    assert capsys.readouterr().out == "silent is not defined yet.\n"


@pytest.mark.parametrize(
    ("name", "answer", "hint"),
    [
        ("skewed_circuit", circuit(1, ("ry", 6.34, 0)), "in degrees"),
        ("skewed_circuit", circuit(1, ("ry", 12.68, 0)), "full turn"),
        ("skewed_circuit", circuit(1, ("ry", 3.197, 0)), "short"),
        ("skewed_circuit", QuantumCircuit(1, 1).measure_all(inplace=False), "adds its own bits"),
        ("local_circuit", circuit(2, table=["Φ+", "Ψ+", "Ψ+", "Φ+"]), "as its index"),
        ("my_povm", qiskit_optdetect.POVM([0, 0, np.eye(2)]), "weight both"),
    ],
)
def test_the_hint_names_the_real_mistake(name, answer, hint, capsys):
    exec(f"from course import check; check({name!r})", {name: answer})
    assert hint in capsys.readouterr().out


def test_a_name_needs_quotes(capsys):
    exec("from course import check; check(silent)", {"silent": [0.5]})
    assert "in quotes" in capsys.readouterr().out


def test_links_lead_through_the_course_and_stay_where_the_student_starts():
    """JupyterLab opens nothing outside the folder that it was started in."""
    install = (FOLDER.parent / "docs/start/install.md").read_text(encoding="utf-8")
    start = (FOLDER.parent / re.search(r"jupyter lab *(.*)", install)[1]).resolve()
    course = sorted(TUTORIALS, key=lambda path: int(path.name.split("_")[0]))
    for path in [*FOLDER.glob("**/*.md"), *TUTORIALS, *FOLDER.glob("solutions/*.ipynb")]:
        links = re.findall(r"\]\((?!https?:)([\w./-]+\.(?:md|ipynb|png))", path.read_text("utf-8"))
        targets = {(path.parent / link).resolve() for link in links}
        assert all(each.exists() and each.is_relative_to(start) for each in targets), path
        if path in course:
            place = course.index(path)
            neighbours = {*course[max(place - 1, 0) : place + 2]} - {path}
            wanted = {*neighbours, FOLDER.parent / "docs/README.md"}
            assert {each.resolve() for each in wanted} <= targets


def test_a_frame_depends_only_on_where_the_sliders_stand():
    from course import sliders

    def with_margin(margin=0.02):
        return solve({"H": "0", "D": "+"}, f"error-margin:{margin}")

    controls, image = sliders(with_margin, margin=(0.0, 0.16, 0.01)).children
    frames = []
    for margin in (0.02, 0.16, 0.0, 0.02):
        controls.children[0].value = margin
        frames.append(bytes(image.value))
    assert (len(set(frames)), frames[0]) == (3, frames[-1])
