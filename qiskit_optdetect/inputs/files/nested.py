"""States among the variables, structs, cells and lists of a file, with their names and priors."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.labels import checked_labels
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.inputs.conversion import as_numbers, as_reals
from qiskit_optdetect.inputs.files import (
    cells,
    frames,
    headings,
    layouts,
    measured,
    variables,
    words,
)
from qiskit_optdetect.inputs.files.found import Found, Wishes
from qiskit_optdetect.inputs.files.orientation import Orienter, is_density_matrix
from qiskit_optdetect.inputs.files.table import listed
from qiskit_optdetect.inputs.files.variables import Cells, Variables
from qiskit_optdetect.inputs.numbers import number
from qiskit_optdetect.inputs.states import tomography
from qiskit_optdetect.inputs.states.sources import read_states

_LABEL_KEYS = ("labels", "label", "names", "name")
_CONTAINER_KEYS = ("", "states", "state")
_MAX_DEPTH = 6


class NestedReader:
    """Walks through the values of one file. A `name` is the path to a value, as in `run.psi[2]`."""

    def __init__(self, path: Path, kind: str, wishes: Wishes) -> None:
        self.path, self.kind, self.wishes, self.kets = path, kind, wishes, wishes.kets
        #: The names in `select` that were found among the variables.
        self.selected: set[str] = set()

    def read(self, value: object, name: str = "") -> Found:
        if name.count("[") + name.count(".") > _MAX_DEPTH:
            raise InvalidInputError(f"{self.path} is nested too deeply. Save a list of states.")
        if tomography.looks_like_bases(value) and not _holds_expectations(value):
            return Found.single(tomography.of_bases(value, self._place(name)), self._place(name))
        if isinstance(value, dict):
            return self._of_variables(value, name)
        if isinstance(value, str):
            return self._of_word(value, name)
        if isinstance(value, list) and self._are_separate_states(value, name):
            found = Found()
            for index, item in enumerate(value):
                found.add(self.read(item, f"{name}[{index}]"), f"{name or self.path.stem}[{index}]")
            return found
        return self._of_numbers(value, name)

    def _place(self, name: str) -> str:
        return f"{name} in {self.path}" if name else str(self.path)

    def _of_word(self, word: str, name: str) -> Found:
        found = words.state(word)
        if found is None:
            raise InvalidInputError(
                f"{self._place(name)} is {word[:40]!r}, which is no state. Write a label such as "
                "'0+', or a list of amplitudes."
            )
        state, label = found
        is_in_a_list = name.endswith("]")
        return Found.single(state, self._place(name), label if is_in_a_list else None)

    def _of_numbers(self, value: object, name: str) -> Found:
        if isinstance(value, list):
            value = variables.with_numbers(value, name or str(self.path))
        array = as_numbers(value, self._place(name))
        layout = layouts.of_name(name)
        if layout and not self._is_state(array, layouts.sizes(layout)):
            return layouts.of_array(array, layout, self._place(name), self.kets)
        if self.kind == ".json" and _ends_in_complex_pairs(array):
            array = array[..., 0] + 1j * array[..., 1]
        return self._orienter(name).of_array(array)

    def _is_state(self, array: Array, sizes: set[int]) -> bool:
        """Whether it is plainly a ket or a matrix, whose name only happens to say otherwise."""
        if array.ndim == 2 and is_density_matrix(array) and len(array) != 3:
            return True
        is_unit_ket = array.ndim == 1 and mistakes.is_one(float(np.linalg.norm(array)))
        return is_unit_ket and (len(array) not in sizes or bool(array.imag.any()))

    def _orienter(self, name: str) -> Orienter:
        has_no_name = not name.partition("[")[0]
        file_name = self.path.stem if has_no_name else ""
        return Orienter(self._place(name), self.wishes, file_name)

    def _of_components(self, named: Variables, prefix: str) -> Found | None:
        """The states, if the variables are components such as x, y and z; else None."""
        if self.kets != "auto" or not any(layouts.candidates(list(named))):
            return None
        if all(isinstance(value, dict) for value in named.values()):
            return None  # These are states that happen to be named like settings.
        rows = []
        for line, (key, value) in enumerate(named.items(), 1):
            entries = np.array(value, object).squeeze()
            rows.append(
                cells.row_of(line, [key, *map(str, entries.flat if entries.ndim < 2 else "?")])
            )
        found = measured.states_in(cells.Sheet(rows), self._place(prefix), self.wishes)
        if found is not None:
            count = len(found.states)
            found.labels = [None] * count
            entry = [f"entry {index + 1} of {self._place(prefix)}" for index in range(count)]
            found.places = entry if count > 1 else [self._place(prefix)]
        return found

    def _are_separate_states(self, items: list[object], name: str) -> bool:
        """Whether a list holds whole states, and is not one array."""
        if all(isinstance(item, str) for item in items):
            texts = [str(item) for item in items]
            is_list_of_states = name.rpartition(".")[2].lower() in ("", "states")
            if not is_list_of_states and _are_amplitudes(texts):
                return False
            return all(map(words.state, texts))
        if self.kind == ".mat" or any(isinstance(item, dict) for item in items):
            return not all(map(np.isscalar, items))
        # Items of different forms or sizes are read one by one, so that an error can name one.
        return len({_form(item) for item in items}) > 1

    def _of_variables(self, named: Variables, prefix: str) -> Found:
        if self.kets == "auto" and _are_columns(named) and len(named) > 2:
            found = measured.states_in(frames.as_sheet(named), self._place(prefix), self.wishes)
            if found is not None:
                return found
        prior_keys = [key for key, value in named.items() if _holds_priors(key, value)]
        label_keys = [key for key in named if key.lower() in _LABEL_KEYS]
        for keys, what in ((prior_keys, "priors"), (label_keys, "labels")):
            if len(keys) > 1:
                place = self._place(_joined(prefix, keys[1]))
                raise InvalidInputError(f"{place} gives {what} again. Keep one set.")
        others = {key: named[key] for key in named if key not in prior_keys + label_keys}
        chosen = {key: others[key] for key in self.wishes.select if key in others}
        # Priors and labels may be for all the states, which are then selected later.
        is_free = len(chosen) == 1 or not (prior_keys or label_keys)
        if chosen and is_free and len(chosen) == len(self.wishes.select):
            self.selected, others = set(chosen), chosen
        is_record = any(isinstance(named[key], str) for key in label_keys)
        found = self._of_components(others, prefix) or self._states_among(others, prefix, is_record)
        if _are_columns(named) and not found.states:
            raise variables.pandas_table(self._place(prefix), "columns")
        if (label_keys or prior_keys) and not found.states:
            raise InvalidInputError(
                f"{self._place(prefix)} has a name or a prior, but no state. Add one."
            )
        for key in label_keys:
            self._require_same_layout(named[key], others, _joined(prefix, key))
            found.labels = self._labels(named[key], found)
        for key in prior_keys:
            self._require_same_layout(named[key], others, _joined(prefix, key))
            found.priors = _priors(named[key], self._place(_joined(prefix, key)), found.labels)
        return found

    def _states_among(self, named: Variables, prefix: str, is_record: bool) -> Found:
        """The states in the variables that are neither priors nor labels. The rest is reported.

        `is_record` means that these variables describe one state, whose name is given beside them.
        A key is then no label, and should say what its numbers are.
        """
        found = Found()
        is_json = self.kind == ".json"
        are_all_words = all(isinstance(value, str) for value in named.values())
        has_container = is_json and any(key.lower() in _CONTAINER_KEYS for key in named)
        arrays = [
            key for key, value in named.items() if isinstance(value, np.ndarray) and value.size > 1
        ]
        for key, value in named.items():
            name = _joined(prefix, key)
            is_container = key.lower() in _CONTAINER_KEYS
            is_figure = (
                key in arrays
                and len(arrays) > 1
                and _is_figure(key, [named[x] for x in arrays if x != key], value)
            )
            is_remark = is_figure or _is_remark(value, is_json, are_all_words)
            if key not in self.selected and ((has_container and not is_container) or is_remark):
                found.doubts.append(f"{self._place(name)} is no state, and was left out.")
                continue
            if not is_container and _sums_to_one(value) and not layouts.of_name(name):
                found.doubts.append(
                    f"{self._place(name)} was read as a state, but its entries sum to 1. If they "
                    "are the priors, save them under the name 'priors'."
                )
            is_nameless = is_container and (prefix or not key)
            if key in arrays and key not in self.selected:
                self._refuse_if_stray(key, name, {each: named[each] for each in arrays})
            part = self.read(value, name)
            if not is_container and not isinstance(value, dict) and not layouts.of_name(name):
                part.doubts += self._doubts_about_key(key, name, part, is_record)
            found.add(part, (prefix or self.path.stem) if is_nameless else key)
        return found

    def _refuse_if_stray(self, key: str, name: str, arrays: dict[str, Any]) -> None:
        """Refuse an array that is no state, beside others that are states or have other shapes."""

        def are_states(key: str) -> bool:
            return holds_states(partial(self.read, arrays[key], key), self.wishes)

        is_mixed = len({each.shape for each in arrays.values()}) > 1
        if len(arrays) > 1 and not are_states(key) and (is_mixed or any(map(are_states, arrays))):
            raise InvalidInputError(
                f"{self._place(name)} is no state, or is not normalised. The file has the "
                f"variables {listed([*arrays])}. Name those that hold states in select."
            )

    def _doubts_about_key(self, key: str, name: str, found: Found, is_record: bool) -> list[str]:
        """Warn if numbers were read as amplitudes under a key that may mean something else."""
        arrays = [state for state in found.states if isinstance(state, np.ndarray)]
        if headings.names_states(key) or self.kets != "auto" or not arrays:
            return []
        meaning = key.isalpha() and headings.deny_amplitudes([key])
        may_be_bloch = all(each.size in (3, 4) and not each.imag.any() for each in arrays)
        is_several = len(arrays) > 1 and may_be_bloch and arrays[0].shape[-1] == 1
        if not (meaning or is_record or is_several):
            return []
        return [
            f"{self._place(name)} was read as amplitudes, but the key {key!r} is not known as "
            "that. Call it 'state', or else 'bloch', 'stokes', 'pauli' or 'counts'."
        ]

    def _require_same_layout(self, value: object, states: Variables, name: str) -> None:
        """Refuse a matrix of priors or labels, unless the states are a cell array of that shape."""
        shape = tuple(size for size in getattr(value, "shape", ()) if size > 1)
        if isinstance(value, list) and not isinstance(value, Cells):
            shape = tuple(size for size in np.array(value, object).shape if size > 1)
        cell_shapes = [each.shape for each in states.values() if isinstance(each, Cells)]
        if len(shape) > 1 and shape not in cell_shapes:
            raise InvalidInputError(
                f"{self._place(name)} has the shape {shape}, which the states do not have. Give a "
                "flat list, in the order of the states."
            )

    def _labels(self, value: object, found: Found) -> list[str | None]:
        labels = []
        for item in np.array(value, object).ravel("F").tolist():
            label = item.decode(errors="replace") if isinstance(item, bytes) else item
            if isinstance(item, bytes) and "\ufffd" in label:
                found.doubts.append(f"The label {item!r} in {self.path} is not UTF-8.")
            labels.append(label)
        return [label.strip() for label in checked_labels(labels, len(found.states))]


def holds_states(read: Callable[[], Found], wishes: Wishes) -> bool:
    try:
        found = read()
        read_states(
            found.states, Cleaning(wishes.normalize and not found.doubts, project=True), Repairs()
        )
    except InvalidInputError:
        return False
    return True


def _are_columns(named: Variables) -> bool:
    """Whether each value is a dict of plain entries with the same keys, as pandas writes JSON."""
    columns = [value for value in named.values() if isinstance(value, dict)]
    is_table = len(columns) == len(named) > 1 and len({tuple(column) for column in columns}) == 1
    entries = (entry for column in columns for entry in column.values())
    return is_table and not any(isinstance(entry, dict | list | np.ndarray) for entry in entries)


def _holds_expectations(named: Any) -> bool:
    """Whether it is a table whose rows 0 and 1 only look like the outcomes of Qiskit's counts."""
    if not _are_columns(named):
        return False
    columns = [[*column.values()] for column in named.values()]
    if not all(isinstance(entry, int | float) for column in columns for entry in column):
        return any(set(key) - set("XYZ") for key in named)
    are_shares = all(mistakes.is_one(sum(column)) for column in columns)
    return bool(np.abs(columns).max() <= 1 + tolerances.REPAIRABLE) and not are_shares


def _is_figure(key: str, others: list[Any], value: Any) -> bool:
    """Whether an array has one real figure for each of the `others`, and is no state like them."""
    if headings.is_aside(key, []):
        return True
    if value.shape != (len(others),) or value.dtype.kind != "f" or headings.names_states(key):
        return False
    misses = [
        abs(np.linalg.norm(x) - 1) if x.ndim == 1 and x.dtype.kind in "ifc" else 0
        for x in (value, *others)
    ]
    return bool(tolerances.REPAIRABLE >= misses[0] > 100 * max(*misses[1:], tolerances.TYPED))


def _joined(prefix: str, key: str) -> str:
    return f"{prefix}.{key}" if prefix else key


def _form(item: object) -> tuple[int, bool] | None:
    """The length of a list, and whether it holds lists."""
    if not isinstance(item, list):
        return None
    return len(item), any(isinstance(part, list) for part in item)


def _are_amplitudes(texts: list[str]) -> bool:
    """Whether texts such as "1" and "0", which are labels too, make a ket."""
    values = [number(text) for text in texts]
    if None in values or any(text.isdigit() and len(text) > 1 for text in texts):
        return False
    return len(values) > 1 and any(values)


def _holds_priors(key: str, value: object) -> bool:
    return bool(headings.PRIOR.fullmatch(key)) or (key == "p" and _sums_to_one(value))


def _sums_to_one(value: object) -> bool:
    """Whether it is a list of probabilities that cannot also be a ket."""
    items = (
        value.ravel().tolist() if isinstance(value, np.ndarray) and value.size < 2**16 else value
    )
    if not isinstance(items, list) or not all(isinstance(x, float) and 0 < x < 1 for x in items):
        return False
    return mistakes.is_one(sum(items)) and not mistakes.is_one(sum(x**2 for x in items))


def _is_remark(value: object, is_json: bool, are_all_words: bool) -> bool:
    """Whether a value is text, a single number or the like, and so no state."""
    if isinstance(value, str):
        if value.isupper() and value.isalpha() and not are_all_words:  # As in "channel": "A".
            return True
        return not is_json or words.state(value) is None
    if isinstance(value, np.ndarray):
        return value.size < 2 or value.dtype.kind in "US"
    return value is None or np.isscalar(value)


def _ends_in_complex_pairs(array: Array) -> bool:
    """Whether the last axis is (real, imaginary), and the array no stack of real matrices.

    A pure qubit state reads the same both ways.
    """
    if array.ndim <= 2 or array.shape[-1] != 2:
        return False
    stacks = (array, np.moveaxis(array, 2, 0)) if array.ndim == 3 else ()
    return not any(all(map(is_density_matrix, stack)) for stack in stacks)


def _priors(value: object, place: str, labels: list[str | None]) -> list[float]:
    if isinstance(value, dict):
        if sorted(value) != sorted(map(str, labels)):
            raise InvalidInputError(f"{place} has the keys {list(value)}. Use the names {labels}.")
        value = [value[label] for label in labels]
    # By columns, like the cell array that a matrix of priors goes with.
    priors: list[float] = as_reals(variables.with_numbers(value, place), place).ravel("F").tolist()
    if len(priors) != len(labels):
        raise InvalidInputError(
            f"{place} has {len(priors)} entries for {len(labels)} states. Give one for each."
        )
    return priors
