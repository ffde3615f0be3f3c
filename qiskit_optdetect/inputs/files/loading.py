"""The one reader behind `Ensemble.from_file`, `Ensemble.from_table` and the command."""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.checks.labels import Headings, matched
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.inputs.conversion import as_reals
from qiskit_optdetect.inputs.files import columns, contents, measured, variables
from qiskit_optdetect.inputs.files.cells import Sheet
from qiskit_optdetect.inputs.files.found import Found, Wishes
from qiskit_optdetect.inputs.files.nested import NestedReader, holds_states
from qiskit_optdetect.inputs.files.orientation import Orienter
from qiskit_optdetect.inputs.files.table import listed
from qiskit_optdetect.inputs.states.sources import read_states, with_names
from qiskit_optdetect.model.source import Source


def states_in(path: Path, wishes: Wishes) -> Found:
    kind, circuits, named, sheets, doubts, is_guessed = contents.of(path)
    places = [f"circuit {index + 1} of {path}" for index in range(len(circuits))]
    found, taken_whole = Found(list(circuits), [None] * len(circuits), places), set[str]()
    if named:
        reader = NestedReader(path, kind, wishes)
        found, taken_whole = reader.read(named), reader.selected
    if wishes.select and set(wishes.select) <= set(sheets):
        sheets, taken_whole = {title: sheets[title] for title in wishes.select}, set(wishes.select)
        wishes, doubts = wishes._replace(select=()), []
    is_measured = {title: measured.has_headings(sheet) for title, sheet in sheets.items()}
    for title, sheet in sheets.items():
        place = contents.place_of(path, title)
        # Beside tables of measured numbers, a sheet that holds no states is somebody's notes.
        may_be_notes = any(is_measured.values()) and not is_measured[title] and not taken_whole
        if may_be_notes and not holds_states(partial(states_in_sheet, sheet, "", wishes), wishes):
            doubts.append(f"The {place} has no known headings, and was left out.")
        elif title:
            found.add(states_in_sheet(sheet, place, wishes, title), title)
        else:
            found = states_in_sheet(sheet, place, wishes, path.stem)
    if not found.states:
        raise InvalidInputError(f"{path} holds no states. Check the file.")
    found.doubts += doubts
    if is_guessed and not all(label is None or label.isascii() for label in found.labels):
        found.doubts.append(f"{path} is not UTF-8, so its names were read as Windows-1252.")
    return found if taken_whole >= set(wishes.select) else selected(found, wishes.select, str(path))


def states_in_sheet(sheet: Sheet, place: str, wishes: Wishes, name: str = "") -> Found:
    """The states in one table. It holds amplitudes only if no other layout finds its headings."""
    found = measured.states_in(sheet, place, wishes) if wishes.kets == "auto" else None
    return found or columns.states_in(sheet, Orienter(place, wishes, name))


def selected(found: Found, names: tuple[str, ...], place: str) -> Found:
    """The states of those names, in that order. Their priors keep their proportions."""
    for name in set(names) - set(found.labels):
        known = listed([repr(label) for label in found.labels if label]) or "no names"
        raise InvalidInputError(f"select has {name!r}, but {place} has {known}. Use its own names.")
    kept = [index for name in names for index, label in enumerate(found.labels) if label == name]
    lists: list[list[Any] | None] = [found.states, found.labels, found.places, found.priors]
    for entries in filter(None, lists if names else ()):
        entries[:] = [entries[index] for index in kept]
    return found


def source_of(
    found: Found, priors: object, labels: object, cleaning: Cleaning, is_part: bool
) -> Source:
    """Check the states that were found, which may be a part of all, and say how they were read."""
    repairs = Repairs()
    if priors is None and found.priors is not None:
        priors = np.divide(found.priors, (sum(found.priors) or 1) if is_part else 1)
    repeated = [name for name, count in Counter(found.labels).items() if count > 1]
    if repeated and labels is None:
        found.doubts.append(
            f"The name {repeated[0]!r} stands for several states. Unless they are samples of one "
            "class, choose among them with select, or pass labels."
        )
    labels = found.labels if labels is None else labels
    source = read_states(found.states, replace(cleaning, places=tuple(found.places)), repairs)
    source = with_names(source, priors, labels, cleaning.normalize, repairs)
    for note in found.notes:
        logging.getLogger("qiskit_optdetect").info(note)
    for doubt in found.doubts:
        warn(doubt)
    meanings = found.meanings or ["amplitudes or matrices"]
    return replace(source, read_as=tuple(dict.fromkeys(meanings)))


def costs_in(path: Path, labels: tuple[str, ...]) -> Array:
    """A cost matrix with a row for each state. Rows and columns named as the states are matched."""
    _, circuits, named, sheets, doubts, _ = contents.of(path)
    if circuits or len(sheets) > 1:
        raise InvalidInputError(f"{path} holds circuits or several sheets. Pass a table of costs.")
    for doubt in doubts:
        warn(doubt)
    for sheet in sheets.values():
        table, grid = columns.grid_in(sheet, str(path), len(labels))
        for doubt in table.all_doubts():
            warn(doubt)
        headings = Headings.of_text(grid.rows, grid.columns)
        return matched(as_reals(grid.values, str(path)), headings, labels, labels, str(path))
    if len(named) != 1 and "costs" not in named:
        raise InvalidInputError(f"{path} has the variables {list(named)}. Name the matrix costs.")
    value = named.get("costs", next(iter(named.values())))
    return as_reals(variables.with_numbers(value, str(path)), str(path))
