"""The sheets of an Excel workbook, as rows of cells."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import raw
from qiskit_optdetect.inputs.files.cells import Sheet, is_comment, row_of


def is_workbook(data: bytes) -> bool:
    """Whether a ZIP archive is a workbook, whatever its file is called."""
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def sheets(path: Path, data: bytes) -> tuple[dict[str, Sheet], list[str]]:
    """Each sheet that holds anything, by its title, and any doubts."""
    from openpyxl import load_workbook

    found = {}
    doubts: list[str] = []
    with raw.parsing(path, "a workbook", "Save its sheet as CSV."):
        archive = zipfile.ZipFile(io.BytesIO(data))
        raw.require_size(path, sum(each.file_size for each in archive.infolist()), raw.MAX_TEXT)
        # A program that cannot calculate stores 0 for each formula, and asks Excel to do it.
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        # Formulas are never worked out here. A workbook stores their last values beside them.
        values, formulas = (
            load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        )
        for sheet, written in zip(values.worksheets, formulas.worksheets):
            place = f"sheet {sheet.title!r} of {path}"
            if sheet.sheet_state != "visible":
                doubts.append(f"The hidden {place} was left out.")
                continue
            table = _cells(sheet, written, place, bool(is_stale))
            # In its quick mode, openpyxl does not say what is hidden.
            doubts += _blank_hidden(table, archive.read(sheet._worksheet_path), place)
            if any(map(any, table)):
                found[sheet.title] = _sheet(table, place, doubts)
    return found, doubts


def _cells(sheet: Any, formulas: Any, place: str, is_stale: bool) -> list[list[str]]:
    """The text of each cell. A formula that was never calculated is refused."""
    sheet.reset_dimensions()  # Some programs state a wrong size.
    formulas.reset_dimensions()
    table, size = [], 0
    for line, (row, written) in enumerate(zip(sheet.iter_rows(), formulas.iter_rows()), 1):
        for cell, source in zip(row, written):
            is_missing = cell.value is None and cell.data_type != "str"  # Not the empty text.
            if source.data_type == "f" and (is_missing or (is_stale and cell.value == 0)):
                raise InvalidInputError(
                    f"Row {line} of {place} has a formula without a stored value: it was never "
                    "calculated. Open the workbook in a spreadsheet program, and save it there."
                )
        table.append(
            ["" if cell.value is None else " ".join(str(cell.value).split()) for cell in row]
        )
        size += 1 + len(row) + sum(map(len, table[-1]))
        raw.require_size(place, size, raw.MAX_TEXT)
    return table


def _blank_hidden(table: list[list[str]], xml: bytes, place: str) -> list[str]:
    """Empty the hidden rows and remove the hidden columns. Returns a warning about them."""
    hidden = []
    tags = re.findall(rb'<(?:\w+:)?(row|col) ([^>]*hidden="(?:1|true)"[^>]*)>', xml)
    for kind, attributes in reversed(tags):
        numbers = {key: int(value) for key, value in re.findall(rb'(\w+)="(\d+)"', attributes)}
        if kind == b"row" and any(map(any, table[numbers[b"r"] - 1 :][:1])):
            table[numbers[b"r"] - 1] = []
            hidden.append(f"row {numbers[b'r']}")
        elif kind == b"col":
            columns = slice(numbers[b"min"] - 1, numbers[b"max"])
            hidden += [f"column {numbers[b'min']}"] * any(any(row[columns]) for row in table)
            for row in table:
                del row[columns]
    if not hidden:
        return []
    listed = ", ".join(hidden[::-1][:12]) + " and more" * (len(hidden) > 12)
    return [f"What is hidden in {place} was left out: {listed}."]


def _sheet(table: list[list[str]], place: str, doubts: list[str]) -> Sheet:
    """The rows that hold anything, without an empty margin on the left."""
    filled = [row for row in table if any(row)]
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in filled)
    if len(filled) > 1 and filled[0][margin:] == ["0", "1"]:
        # In a text file, "0, 1" may be pandas's header while "0.0, 1.0" is a state. A workbook
        # stores both alike, so the row is read as a state, with a warning.
        filled[0][margin:] = ["0.0", "1.0"]
        doubts.append(
            f"The first row of {place} is 0 and 1, and was read as a state. Put the headings a0 "
            "and a1 above it, or if it is a header, in its place."
        )
    rows = [row_of(line, row[margin:]) for line, row in enumerate(table, 1) if any(row)]
    comments = [row for row in rows if is_comment(row.cell(0) + "\t")]
    return Sheet([row for row in rows if not is_comment(row.cell(0) + "\t")], comments)
