"""What a file of any kind holds: circuits, named arrays or tables."""

import re
from pathlib import Path
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import (
    brackets,
    cells,
    measured,
    programs,
    raw,
    variables,
    workbooks,
)
from qiskit_optdetect.inputs.files.cells import Sheet
from qiskit_optdetect.inputs.files.variables import Variables

_NOTES = re.compile(r"(?i)(notes?|comments?|read ?me|info(rmation)?|meta ?data|log|about) ?\d*")


class Contents(NamedTuple):
    """A file has only one of `circuits`, `named` and `sheets`."""

    #: The usual ending for its kind.
    kind: str
    circuits: list[QuantumCircuit]
    named: Variables
    #: By their title, which is empty if there is only one.
    sheets: dict[str, Sheet]
    doubts: list[str]
    #: Whether it is text whose code page had to be guessed.
    is_guessed: bool = False


def of(path: Path) -> Contents:
    """Read a file. Nothing is unpickled, and no code is run."""
    kind, data = raw.load(path)
    if kind in programs.KINDS:
        return Contents(kind, programs.read(path, kind, data), {}, {}, [])
    if kind == ".xlsx" or (kind == ".npz" and workbooks.is_workbook(data)):
        return _of_workbook(path, data)
    if kind != ".csv":
        is_guessed = kind == ".json" and raw.decoded(data)[1]
        return Contents(kind, [], variables.read(path, kind, data), {}, [], is_guessed)

    text, is_guessed = raw.decoded(data)
    if re.search(r"[\x00-\x08]", text):
        raise InvalidInputError(f"{path} is not text. Save the states as CSV, .npz or .mat.")
    text, doubts = brackets.without_pairs(path, text)
    if brackets.is_bracketed(text):
        return Contents(kind, [], _pasted_arrays(path, text), {}, doubts, is_guessed)
    with raw.parsing(path, "a table"):
        sheet = cells.sheet_of(text, measured.has_headings)
    return Contents(kind, [], {}, {"": sheet}, doubts, is_guessed)


def place_of(path: Path, title: str) -> str:
    """What messages call one of a file's `sheets`."""
    return f"sheet {title!r} of {path}" if title else str(path)


def _of_workbook(path: Path, data: bytes) -> Contents:
    found, doubts = workbooks.sheets(path, data)
    if len(found) == 1:
        found = dict.fromkeys([""], *found.values())
    sheets = {}
    for title, sheet in found.items():
        has_numbers = any(any(row.pattern) for row in sheet.rows)
        if has_numbers and not _NOTES.fullmatch(title):
            sheets[title] = sheet
        else:
            doubts.append(f"The {place_of(path, title)} holds no table, and was left out.")
    return Contents(".xlsx", [], {}, sheets, doubts)


def _pasted_arrays(path: Path, text: str) -> Variables:
    """Arrays in brackets, by the names that they are assigned to. Unnamed ones make one list."""
    arrays = brackets.read(path, text)
    pairs: list[tuple[str, object]] = [(name, array) for name, array in arrays if name]
    unnamed = [array for name, array in arrays if not name]
    if unnamed:
        pairs.append(("", unnamed[0] if len(unnamed) == 1 else unnamed))
    return variables.named_once(path, pairs)
