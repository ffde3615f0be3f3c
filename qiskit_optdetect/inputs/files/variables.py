"""Named arrays from .npy, .npz, .mat and JSON files. Nothing is ever unpickled."""

import io
import json
import math
import zipfile
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import scipy

from qiskit_optdetect.core.limits import COMPLEX_BYTES
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import headings, raw
from qiskit_optdetect.inputs.numbers import number

Variables = dict[str, object]
"""By name. What a file holds without a name has the empty one."""

_MAX_DEPTH = 5
_PLAIN_ARRAYS = "Save arrays of numbers, not of objects: those are pickled, and are never read."
_NO_MATLAB_OBJECTS = (
    "It holds MATLAB objects, such as strings in double quotes or tables, which only MATLAB "
    "reads. Convert strings with cellstr or char, and tables with table2array."
)
_SUBSYSTEM_OFFSET = slice(116, 124)  # In a .mat file's header. It is blank without objects.


class Cells(list[object]):
    """A MATLAB cell array, listed by columns as MATLAB numbers it."""

    def __init__(self, items: Iterable[object], shape: tuple[int, ...]) -> None:
        super().__init__(items)
        self.shape = shape


def read(path: Path, kind: str, data: bytes) -> Variables:
    readers = {".npy": _npy, ".npz": _npz, ".mat": _mat, ".json": _json}
    return readers[kind](path, data)


def with_numbers(value: object, name: str, depth: int = 0) -> object:
    """Nested lists, with text such as "0.5+0.5j" replaced by its value."""
    if isinstance(value, list) and depth < _MAX_DEPTH:
        return [with_numbers(item, f"{name}[{i}]", depth + 1) for i, item in enumerate(value)]
    found = number(value) if isinstance(value, str) else value
    if found is None or isinstance(found, bool | dict | list):
        raise InvalidInputError(
            f'{name} is {str(value)[:40]!r}, which is no number. Write it as 0.5 or "0.5+0.5j".'
        )
    return found


def named_once(path: Path, pairs: list[tuple[str, object]]) -> Variables:
    """Variables that each occur once, with those joined that are named as parts of one."""
    names = [name for name, _ in pairs]
    _require_distinct(path, names)
    joined = list(pairs)
    parts = headings.paired_parts(names, str(path))
    for real, imaginary, stem in parts:
        arrays = [np.array(with_numbers(pairs[i][1], names[i]), float) for i in (real, imaginary)]
        if arrays[0].shape != arrays[1].shape:
            raise InvalidInputError(
                f"{names[real]} and {names[imaginary]} in {path} differ in shape. Give both parts "
                "in full."
            )
        whole = arrays[0] + 1j * arrays[1]
        joined[real] = stem, whole if isinstance(pairs[real][1], np.ndarray) else whole.tolist()
    used_up = {pair.imaginary for pair in parts}
    kept = [pair for index, pair in enumerate(joined) if index not in used_up]
    _require_distinct(path, [name for name, _ in kept])
    return dict(kept)


def _require_distinct(path: Path, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InvalidInputError(f"{path} has the name {name!r} {count} times. Keep one.")


def _array(stream: IO[bytes]) -> object:
    """The next array, or if it has named fields, an array for each."""
    array = np.lib.format.read_array(stream, allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array


def _npy(path: Path, data: bytes) -> Variables:
    """Every array, for `numpy.save` may have been called several times on one open file."""
    stream = io.BytesIO(data)
    arrays: list[object] = []
    with raw.parsing(path, "a .npy array", _PLAIN_ARRAYS):
        while not arrays or stream.tell() < len(data):
            arrays.append(_array(stream))
    if len(arrays) == 1:
        return {"": arrays[0]}
    return {f"{path.stem}[{index}]": array for index, array in enumerate(arrays)}


def _npz(path: Path, data: bytes) -> Variables:
    with (
        raw.parsing(path, "a .npz archive", _PLAIN_ARRAYS),
        zipfile.ZipFile(io.BytesIO(data)) as archive,
    ):
        members = archive.infolist()
        _refuse_other_archives(path, members)
        raw.require_size(path, sum(member.file_size for member in members), raw.MAX_BINARY)
        pairs: list[tuple[str, object]] = []
        for member in members:
            pairs.append((member.filename.removesuffix(".npy"), _array(archive.open(member))))
        return named_once(path, pairs)


def _refuse_other_archives(path: Path, members: list[zipfile.ZipInfo]) -> None:
    names = {member.filename for member in members}
    if {"[Content_Types].xml", "content.xml"} & names:
        raise InvalidInputError(f"{path} {raw.WORKBOOK}")
    if {"header.npy", "povm_rows.npy"} <= names:
        reader = "ChannelResult" if "kraus.npy" in names else "DiscriminationResult"
        raise InvalidInputError(
            f"{path} is a saved result, not a file of states. Open it with {reader}.load."
        )
    if min((member.header_offset for member in members), default=0) > 0:
        raise InvalidInputError(
            f"{path} holds several archives, of which only the last could be read. Save all "
            "arrays with one call of numpy.savez."
        )


def _mat(path: Path, data: bytes) -> Variables:
    has_objects = bool(data[_SUBSYSTEM_OFFSET].strip(b" \0")) and data.startswith(b"MATLAB 5")
    remedy = _NO_MATLAB_OBJECTS if has_objects else "Write it with save(name, '-v7')."
    with raw.parsing(path, "a .mat file", remedy):
        listing = scipy.io.whosmat(io.BytesIO(data))
        _require_distinct(path, [name for name, _, _ in listing])
        entries = sum(math.prod(shape) for _, shape, _ in listing)
        raw.require_size(path, COMPLEX_BYTES * entries, raw.MAX_BINARY)
        found = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
        pairs = [(name, value) for name, value in found.items() if not name.startswith("__")]
        return named_once(path, [(name, _unboxed(path, value)) for name, value in pairs])


def _unboxed(path: Path, value: object) -> object:
    """Structs as dicts, and cell arrays as lists."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        raise InvalidInputError(f"{path} cannot be read. {_NO_MATLAB_OBJECTS}")
    if isinstance(value, dict):
        return named_once(path, [(name, _unboxed(path, field)) for name, field in value.items()])
    if isinstance(value, list):
        return [_unboxed(path, item) for item in value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return Cells((_unboxed(path, item) for item in value.ravel("F")), value.shape)
    return value


def _json(path: Path, data: bytes) -> Variables:
    def as_object(pairs: list[tuple[str, object]]) -> object:
        named = named_once(path, pairs)
        is_one_number_or_array = len(pairs) == 2 and list(named) == [""]
        return named[""] if is_one_number_or_array else named

    text, _ = raw.decoded(data)
    with raw.parsing(path, "JSON", "Correct it there."):
        found = json.loads(text, object_pairs_hook=as_object)
    if not isinstance(found, dict):
        return {"": found}
    if {"strategy", "success_probability"} <= set(found):
        raise InvalidInputError(f"{path} is a result, not a file of states. Pass the states.")
    for key, orientation in (("columns", "split"), ("schema", "table")):
        if {key, "data"} <= set(found):
            raise pandas_table(str(path), orientation)
    return found


def pandas_table(place: str, orientation: str) -> InvalidInputError:
    return InvalidInputError(
        f"{place} is a table as pandas writes it. Read it with pandas.read_json(..., "
        f"orient={orientation!r}), and pass that to Ensemble.from_table."
    )
