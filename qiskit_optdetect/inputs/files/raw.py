"""A file's bytes within a size limit, what kind of file they are, and their text."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qiskit_optdetect.exceptions import InvalidInputError

MAX_TEXT = 32 * 2**20  # Bytes: about a million numbers, which take seconds to read.
MAX_BINARY = 2 * 2**30
_BINARY = {
    (b"\x93NUMPY",): ".npy",
    (b"PK\3\4", b"PK\5\6"): ".npz",
    (b"MATLAB 5",): ".mat",
    (b"QISKIT",): ".qpy",
}
_TEXT = {".json": ".json", ".qasm": ".qasm", ".qasm3": ".qasm"}
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_WORKBOOKS = (".xlsb", ".xls", ".ods", ".numbers")
ENDINGS = (*_BINARY.values(), *_TEXT, *_TABLES, *_WORKBOOKS, *_OTHER_WORKBOOKS)
WORKBOOK = "is a workbook, but no open .xlsx. Save its sheet as CSV or .xlsx, and pass that."
_REFUSED = {
    (b"\xd0\xcf\x11\xe0",): WORKBOOK,
    (b"MATLAB 7.3", b"\x89HDF"): "is an HDF5 file, such as a version 7.3 .mat. In MATLAB, "
    "write it with save(name, '-v7'); from Python, with numpy.savez.",
    (b"# Created by Octave",): "is in Octave's text format. Write it with save('-v7', name).",
    tuple(bytes([0x80, protocol]) for protocol in range(2, 6)): "is a pickle, which can run code "
    "and is never read. Write the arrays with numpy.savez.",
}


def load(path: Path) -> tuple[str, bytes]:
    """The usual ending for this kind of file, by its first bytes if they tell, and its bytes."""
    ending = path.suffix.lower()
    try:
        with open(path, "rb") as file:
            head = file.read(32)
            status = os.fstat(file.fileno())
            kind = _kind(path, head, ending)
            # A pipe does not say how much it holds, so it is read only up to the limit.
            regular = stat.S_ISREG(status.st_mode)
            limit = MAX_BINARY if regular and kind in _BINARY.values() else MAX_TEXT
            require_size(path, status.st_size, limit)
            data = head + file.read(-1 if regular else limit)
    except (OSError, ValueError) as error:
        if isinstance(error, InvalidInputError):
            raise
        cause = getattr(error, "strerror", error)
        raise InvalidInputError(f"Cannot read {path}: {cause}. Check the path.") from error
    require_size(path, len(data), limit)
    return kind, data


def _kind(path: Path, head: bytes, ending: str) -> str:
    for marks, advice in _REFUSED.items():
        if head.startswith(marks):
            raise InvalidInputError(f"{path} {advice}")
    for marks, kind in _BINARY.items():
        if head.startswith(marks):
            return ".xlsx" if kind == ".npz" and ending in _WORKBOOKS else kind
    if ending in _WORKBOOKS + _OTHER_WORKBOOKS:
        raise InvalidInputError(f"{path} {WORKBOOK}")
    # MATLAB's save -ascii writes a table, whatever the name.
    if ending in _BINARY.values() and (ending != ".mat" or b"\0" in head):
        return ending
    return _TEXT.get(ending, ".csv")


def require_size(path: Path | str, size: int, limit: int) -> None:
    if size > limit:
        is_text = limit < MAX_BINARY
        remedy = "Save the states as .npy." if is_text else "Load it yourself, and pass the arrays."
        raise InvalidInputError(
            f"{path} holds more than {limit // 2**20:,} MiB, the limit for its kind. {remedy}"
        )


def decoded(data: bytes) -> tuple[str, bool]:
    """Text with plain line ends, and whether its code page had to be guessed."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:  # UTF-16 without its mark: the first character is ASCII.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = data.decode(encoding.replace("utf-8", "cp1252"), errors="replace"), True
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return re.sub(r"\r+\n?", "\n", text), guessed


@contextmanager
def parsing(
    path: Path | str, kind: str, remedy: str = "Save it again in that format."
) -> Iterator[None]:
    """Turn any failure of another package's parser into one line."""
    try:
        yield
    except InvalidInputError:
        raise
    except Exception as error:  # Each parser fails on foreign bytes in several ways.
        cause = " ".join(str(error).split())[:200] or "syntax error"
        raise InvalidInputError(f"{path} cannot be read as {kind} ({cause}). {remedy}") from error
