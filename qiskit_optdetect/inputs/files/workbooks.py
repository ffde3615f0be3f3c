"""The sheets of an Excel workbook, as the text of tables."""

import csv
import io
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import raw


def is_workbook(data: bytes) -> bool:
    """Whether a ZIP archive is a workbook, whatever its file is called."""
    try:
        return "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def sheets(path: Path, data: bytes) -> tuple[dict[str, str], list[str]]:
    """The text of each sheet that holds anything, by its title, and doubts about the reading."""
    from openpyxl import load_workbook

    texts = {}
    doubts: list[str] = []
    with raw.parsing(path, "a workbook", "Save its sheet as CSV."):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        raw.require_size(path, sum(member.file_size for member in members), raw.MAX_TEXT)
        # Formulas are never worked out here. A workbook stores their last values beside them.
        values, formulas = (
            load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        )
        for sheet, written in zip(values.worksheets, formulas.worksheets):
            place = f"sheet {sheet.title!r} of {path}"
            text = _text(_rows(sheet), _rows(written), place, doubts)
            if text.strip() and sheet.sheet_state != "visible":
                doubts.append(f"The hidden {place} was left out.")
            elif text.strip():
                texts[sheet.title] = text
    return texts, doubts


def _rows(sheet: Any) -> Iterable[tuple[object, ...]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    rows: Iterable[tuple[object, ...]] = sheet.iter_rows(values_only=True)
    return rows


def _text(
    rows: Iterable[tuple[object, ...]],
    formulas: Iterable[tuple[object, ...]],
    place: str,
    doubts: list[str],
) -> str:
    """Cells between tabs, with one line for each row, and without an empty margin on the left."""
    table, size = [], 0
    for line, (row, written) in enumerate(zip(rows, formulas), 1):
        if any(value is None and cell is not None for value, cell in zip(row, written)):
            raise InvalidInputError(
                f"Row {line} of {place} has a formula without a stored value. Open the workbook "
                "in a spreadsheet program, and save it there."
            )
        table.append(["" if value is None else " ".join(str(value).split()) for value in row])
        size += 1 + len(row) + sum(map(len, table[-1]))
        raw.require_size(place, size, raw.MAX_TEXT)
    filled = [row for row in table if any(row)]
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in filled), default=0)
    if len(filled) > 1 and filled[0][margin:] == ["0", "1"]:
        # A workbook does not tell 1 from 1.0, by which a header of pandas's is known in text.
        filled[0][margin:] = ["0.0", "1.0"]
        doubts.append(
            f"The first row of {place} is 0 and 1, and was read as a state. Put the headings a0 "
            "and a1 above it, or if it is a header, in its place."
        )
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row[margin:] if any(row) else [] for row in table)
    return text.getvalue()
