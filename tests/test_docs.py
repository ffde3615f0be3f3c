"""Runs what the README, the manual, the docstrings and the tutorials show."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot as plt

import qiskit_optdetect
from qiskit_optdetect import library, strategies, visualization
from qiskit_optdetect.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    *ROOT.glob("tutorials/**/*.md"),
    *sorted(ROOT.glob("qiskit_optdetect/*/README.md")),
]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
BLOCK = re.compile(
    r"^```(\w*)\n(.*?)^```\n(?:\n(?:<!-- ([^\n]*) -->\n)?```text\n(.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
END = "<end of block>\n"
NUMBER = re.compile(r" *(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def assert_same_output(found, shown, note):
    """Numbers from shots or from a search may differ by what a comment before the output says."""
    is_last_only, _, allowed = note.partition("varies by ")
    if is_last_only:
        (*head, found), (*shown_head, shown) = found.splitlines(), shown.splitlines()
        assert head == shown_head
    if not allowed:
        assert found == shown
        return
    assert NUMBER.sub("#", found) == NUMBER.sub("#", shown)
    numbers = [[*map(float, NUMBER.findall(text))] for text in (found, shown)]
    np.testing.assert_allclose(*numbers, rtol=0, atol=float(allowed))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    """A page's Python blocks are one program. A text block after one is its output."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", text):
        linked = (page.parent / target).read_text(encoding="utf-8") if target else text
        titles = re.findall(r"^#+ (.*)", linked, re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    blocks = BLOCK.findall(text)
    assert {language for language, *_ in blocks} <= {"python", "sh", "csv"}
    for line in "".join(code for language, code, *_ in blocks if language == "sh").splitlines():
        # The set-up commands make an environment and run these tests, so .ci/run runs them.
        if "pip install" in line:
            assert set(",".join(re.findall(r"\[(.*?)\]", line)).split(",")) <= {"", *EXTRAS}
        else:
            program, *words = shlex.split(line, comments=True)
            assert (program, main(words)) == ("qiskit-optdetect", 0)

    python = [block for language, *block in blocks if language == "python"]
    printed = outputs_of([code for code, _, _ in python], capsys)
    for found, (_, note, shown) in zip(printed, python, strict=True):
        assert_same_output(found, shown, note)


def test_a_stated_scatter_excuses_nothing_else():
    assert_same_output("a 0.51\n", "a 0.5\n", "varies by 0.02")
    for found, note in [("a 0.6", "varies by 0.02"), ("b 0.5", "varies by 1"), ("a 0.51", "")]:
        with pytest.raises(AssertionError):
            assert_same_output(found, "a 0.5", note)


def outputs_of(blocks, capsys):
    """What each block of one program prints."""
    program = "".join(f"{code}print(end={END!r}, flush=True)\n" for code in blocks)
    if "Pool" in program:  # Its workers need a main module of their own.
        environment = {**os.environ, "PYTHONUTF8": "1"}
        command = [sys.executable, "-c", program]
        return subprocess.check_output(command, env=environment, encoding="utf-8").split(END)[:-1]
    capsys.readouterr()
    with warnings.catch_warnings(action="ignore"), plt.rc_context(), np.printoptions():
        exec(program, {"__name__": "__main__"})
    plt.close("all")
    return capsys.readouterr().out.split(END)[:-1]


@pytest.mark.slow
def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"OptimalDiscrimination": qiskit_optdetect.OptimalDiscrimination}
    attempted = 0
    for found in pkgutil.walk_packages(qiskit_optdetect.__path__, "qiskit_optdetect."):
        if not found.name.endswith("__main__"):
            outcome = doctest.testmod(importlib.import_module(found.name), extraglobs=names)
            assert not outcome.failed, found.name
            attempted += outcome.attempted
    assert attempted > 50


def public_callables():
    for module in (qiskit_optdetect, strategies, library, visualization):
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            members = dir(thing) if thing.__name__.endswith("Result") else vars(thing)
            names = [name for name in members if not name.startswith("_")]
            yield thing
            yield from (each for name in names if callable(each := getattr(thing, name)))


def test_every_public_class_function_and_method_has_an_example():
    assert [each for each in public_callables() if ">>>" not in each.__doc__] == []


def test_the_manual_lists_every_member_of_a_result():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    members = {name for name in dir(qiskit_optdetect.DiscriminationResult) if name[0] != "_"}
    assert members <= set(re.findall(r"`(\w+)`", page))


def test_help_explains_each_argument_where_it_stands():
    unexplained = []
    for each in public_callables():
        if inspect.isclass(each) and issubclass(each, BaseException):
            continue
        explained = re.findall(r"^ +(\w+): (?!As (?:for|in) `)", each.__doc__, re.MULTILINE)
        # Results and the like are made by the package, from a private record.
        for name, parameter in inspect.signature(each).parameters.items():
            is_private = name.startswith("_") or re.match("Solved|Tally", str(parameter.annotation))
            if name not in ("self", *explained) and not is_private:
                unexplained.append((each.__qualname__, name))
    assert unexplained == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorials(path, tmp_path):
    outputs = [each for cell in nbformat.read(path, 4).cells for each in cell.get("outputs", [])]
    stored = sum("image/png" in output.get("data", {}) for output in outputs)
    command = [sys.executable, ROOT / "tests/notebooks.py", path]
    environment = {**os.environ, "PYTHONUTF8": "1"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert int(run.stdout) == stored > 0
