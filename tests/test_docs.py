"""Runs what the README, the manual, the docstrings and the tutorials show."""

import doctest
import importlib
import os
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import qiskit_optdetect
from qiskit_optdetect import library, strategies, visualization
from qiskit_optdetect.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    *ROOT.glob("tutorials/**/*.md"),
]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
END = "<end of block>\n"


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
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
    assert {language for language, _, _ in blocks} <= {"python", "sh"}
    for line in "".join(code for language, code, _ in blocks if language == "sh").splitlines():
        # The set-up commands make an environment and run these tests, so .ci/run runs them.
        if "pip install" in line:
            assert set(",".join(re.findall(r"\[(.*?)\]", line)).split(",")) <= {"", *EXTRAS}
        else:
            program, *words = shlex.split(line, comments=True)
            assert (program, main(words)) == ("qiskit-optdetect", 0)

    python = [(code, output) for language, code, output in blocks if language == "python"]
    program = "".join(f"{code}print(end={END!r}, flush=True)\n" for code, _ in python)
    environment = {**os.environ, "PYTHONUTF8": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env=environment, encoding="utf-8"
    )
    assert printed.split(END)[:-1] == [output for _, output in python]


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


def test_every_public_class_function_and_method_has_an_example():
    for module in (qiskit_optdetect, strategies, library, visualization):
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            names = [name for name in vars(thing) if not name.startswith("_")]
            methods = [each for name in names if callable(each := getattr(thing, name))]
            for each in (thing, *methods):
                assert ">>>" in each.__doc__, each


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorials(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)

    def outputs():
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    def pictures():
        return sum("image/png" in output.get("data", {}) for output in outputs())

    stored = pictures()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == stored > 0
    assert not [output.text for output in outputs() if output.get("name") == "stderr"]
