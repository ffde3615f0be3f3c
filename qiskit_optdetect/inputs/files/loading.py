"""The one reader behind `Ensemble.from_file`, `Ensemble.from_table` and the command."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.checks.labels import Headings, matched
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.inputs.conversion import as_reals
from qiskit_optdetect.inputs.files import columns, contents, headed, tables, variables
from qiskit_optdetect.inputs.files.cells import Sheet
from qiskit_optdetect.inputs.files.found import Found, Kets
from qiskit_optdetect.inputs.files.nested import NestedReader
from qiskit_optdetect.inputs.files.orientation import Orienter
from qiskit_optdetect.inputs.files.tables import Grid
from qiskit_optdetect.inputs.states.sources import read_states, with_names
from qiskit_optdetect.model.source import Source


def states_in(path: Path, kets: Kets, normalize: bool) -> Found:
    """The states in a file of any kind."""
    _require_known(kets)
    kind, circuits, named, sheets, doubts, is_guessed = contents.of(path)
    places = [f"circuit {index + 1} of {path}" for index in range(len(circuits))]
    found = Found(list(circuits), [None] * len(circuits), places)
    if named:
        found = NestedReader(path, kind, kets, normalize).read(named)
    is_measured = {title: headed.has_headings(sheet) for title, sheet in sheets.items()}
    for title, sheet in sheets.items():
        place = contents.place_of(path, title)
        # Beside tables of measured numbers, a sheet that holds no states is somebody's notes.
        may_be_notes = any(is_measured.values()) and not is_measured[title]
        if may_be_notes and not _holds_states(sheet, kets, normalize):
            doubts.append(f"The {place} has no known headings, and was left out.")
        elif title:
            found.add(states_in_sheet(sheet, place, kets, normalize, title), title)
        else:
            found = states_in_sheet(sheet, place, kets, normalize, path.stem)
    if not found.states:
        raise InvalidInputError(f"{path} holds no states. Check the file.")
    found.doubts += doubts
    if is_guessed and not all(label is None or label.isascii() for label in found.labels):
        found.doubts.append(f"{path} is not UTF-8, so its names were read as Windows-1252.")
    return found


def states_in_sheet(sheet: Sheet, place: str, kets: Kets, normalize: bool, name: str = "") -> Found:
    """The states in one table. It holds amplitudes only if no other layout finds its headings."""
    _require_known(kets)
    measured = headed.states_in(sheet, place, normalize) if kets == "auto" else None
    orienter = Orienter(place, kets, normalize, name)
    return measured or columns.states_in(tables.read(place, sheet), orienter)


def _require_known(kets: Kets) -> None:
    if kets not in get_args(Kets):
        raise InvalidInputError(f"kets is {kets!r}. Use 'auto', 'rows' or 'columns'.")


def _holds_states(sheet: Sheet, kets: Kets, normalize: bool) -> bool:
    try:
        found = states_in_sheet(sheet, "", kets, normalize)
        read_states(found.states, Cleaning(normalize and not found.doubts, project=True), Repairs())
    except InvalidInputError:
        return False
    return True


def source_of(found: Found, priors: object, labels: object, cleaning: Cleaning) -> Source:
    """Check the states that were found, and report how they were read."""
    repairs = Repairs()
    priors = found.priors if priors is None else priors
    labels = found.labels if labels is None else labels
    source = read_states(found.states, replace(cleaning, places=tuple(found.places)), repairs)
    source = with_names(source, priors, labels, cleaning.normalize, repairs)
    for note in found.notes:
        logging.getLogger("qiskit_optdetect").info(note)
    for doubt in found.doubts:
        warn(doubt)
    return source


def costs_in(path: Path, labels: tuple[str, ...]) -> Array:
    """A cost matrix with a row for each state. Rows and columns named as the states are matched."""
    _, circuits, named, sheets, doubts, _ = contents.of(path)
    if circuits or len(sheets) > 1:
        raise InvalidInputError(f"{path} holds circuits or several sheets. Pass a table of costs.")
    for doubt in doubts:
        warn(doubt)
    for sheet in sheets.values():
        return _costs_in_table(path, tables.read(str(path), sheet), labels)
    if len(named) != 1 and "costs" not in named:
        raise InvalidInputError(f"{path} has the variables {list(named)}. Name the matrix costs.")
    value = named.get("costs", next(iter(named.values())))
    return as_reals(variables.with_numbers(value, str(path)), str(path))


def _costs_in_table(path: Path, grid: Grid, labels: tuple[str, ...]) -> Array:
    counts_up = np.array_equal(grid.values[0], range(grid.values.shape[1]))
    if counts_up and grid.columns is None and len(grid.values) == len(labels) + 1:
        grid = grid.without_first_row()
    for doubt in grid.doubts:
        warn(doubt)
    headings = Headings.of_text(grid.rows, grid.columns)
    return matched(as_reals(grid.values, str(path)), headings, labels, labels, str(path))
