"""Arrays that were pasted with their brackets, from NumPy, Python, Julia, Mathematica or C++."""

import re
from pathlib import Path
from typing import NoReturn

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.files.cells import split_at_spaces
from qiskit_optdetect.inputs.numbers import DECIMAL, number

_MAX_DEPTH = 5
_PAIR = re.compile(rf"(?<![\w\]])\(\s*([+-]?{DECIMAL})\s*,\s*([+-]?{DECIMAL})\s*\)")
_WRAPPER = r"(?:(?:np|numpy|torch)\.)?(?:array|matrix|tensor)\(|(?:Complex)?F(?:loat)?64(?=\[)"
_OPENING = re.compile(rf"[\s,;]*(?:([^\W\d]\w*)\s*=\s*)?(?:{_WRAPPER})?\s*(?=[\[{{])")
_CLOSING = re.compile(r"(?:\s*,\s*dtype=[\w.]+)?(?:\s*\))?[\s;]*")
_COMMENT = re.compile(r"(?m)(^\s*%|#|//(?!\d)).*$")
_WRAPPER_CALL = re.compile(rf"(?:{_WRAPPER})(?=[\[{{])|(?<=[\]}}])(?:,\s*dtype=[\w.]+)?\)")
_SCALAR = re.compile(r"np\.(?:float|complex|int)\d+\(([^()]*)\)")
_FUNCTION_CALL = re.compile(r"(?<=[a-z])\[([^\[\]]*)\]")  # As in Mathematica's Sqrt[2].
_PADDED_IMAGINARY = re.compile(rf"(?<=[\d.]) +(?=[+-]{DECIMAL}j)")  # NumPy's 1.  +0.j.

Nested = list["Nested | complex"]


def without_pairs(path: Path, text: str) -> tuple[str, list[str]]:
    """Rewrite C++'s complex numbers, such as (0.2,-0.1), as 0.2-0.1j.

    The result is the new text, and a warning if the pairs were read as kets instead.
    """
    pairs = _PAIR.findall(text)
    has_decimal_commas = ";" in text and "{" not in text and "." not in "".join(map("".join, pairs))
    if not pairs or has_decimal_commas:
        return text, []
    sizes = [abs(complex(*(number(part) or 0 for part in pair))) for pair in pairs]
    # No ket has two amplitudes of size 1, so these pairs are kets themselves.
    if len(pairs) > 1 and all(map(mistakes.is_one, sizes)):
        doubt = (
            f"The pairs in round brackets of {path} were read as real kets. Confirm it with square "
            "brackets, or write complex numbers as 0.6+0.8j."
        )
        return _PAIR.sub(r"[\1,\2]", text), [doubt]
    return _PAIR.sub(lambda pair: f"{pair[1]}+{pair[2].removeprefix('+')}j", text), []


def is_bracketed(text: str) -> bool:
    """Whether `text` begins and ends like an array in brackets."""
    code = _COMMENT.sub("", text).rstrip(" \t\n;,")
    return bool(_OPENING.match(code)) and code.endswith(("]", "}", ")"))


def read(path: Path, text: str) -> list[tuple[str, Nested]]:
    """Each outermost array as nested lists of numbers, with the name that it is assigned to."""
    code = _COMMENT.sub("", text)
    code = _SCALAR.sub(r"\1", code)
    for _ in range(_MAX_DEPTH):
        code = _FUNCTION_CALL.sub(r"(\1)", code)
    return _BracketReader(path, code).arrays()


class _BracketReader:
    def __init__(self, path: Path, code: str) -> None:
        self.path = path
        self.code = code
        self.position = 0

    def arrays(self) -> list[tuple[str, Nested]]:
        found = []
        while self.position < len(self.code):
            opening = _OPENING.match(self.code, self.position)
            if opening is None:
                if self.code[self.position :].strip(" \t\n,;"):
                    self._refuse("has text outside the brackets. Begin that line with #.")
                break
            self.position = opening.end()
            found.append((opening[1] or "", self._array(depth=1)))
            closing = _CLOSING.match(self.code, self.position)
            self.position = closing.end() if closing else self.position
        return found

    def _array(self, depth: int) -> Nested:
        """The array whose opening bracket is at `position`."""
        if depth > _MAX_DEPTH:
            self._refuse("is nested too deeply. Write a list of states.")
        self.position += 1
        items: Nested = []
        while True:
            bracket = re.compile(r"[\[\]{}]").search(self.code, self.position)
            if bracket is None:
                self._refuse("opens a bracket that is never closed. Close it.")
            between = self.code[self.position : bracket.start()]
            is_innermost = not items and bracket[0] in "]}"
            if is_innermost:
                items = self._entries(between, depth)
            elif _WRAPPER_CALL.sub("", f"]{between}[").strip("[] \t\n,;"):
                self._refuse("mixes numbers and lists. Put each state in its own brackets.")
            self.position = bracket.start()
            if bracket[0] in "]}":
                self.position += 1
                return items
            items.append(self._array(depth + 1))

    def _entries(self, text: str, depth: int) -> Nested:
        """One row; or several, which MATLAB and Julia separate by semicolons or line breaks."""
        if "..." in text or "…" in text:
            self._refuse("was printed with '...' in place of some entries. Save it as .npy.")
        # NumPy wraps a long row, with an indent and with a last line that may be as long.
        is_one_row = "," in text or depth > 1 or re.search(r"\d\.(?!\d)|j", text)
        parts = re.split(";" if is_one_row else "[;\n]", text)
        rows: list[Nested] = [self._row(part) for part in parts if part.strip()]
        return rows[0] if len(rows) == 1 else list(rows)

    def _row(self, text: str) -> Nested:
        if "," in text:
            cells = text.strip().removesuffix(",").split(",")
        else:
            cells = split_at_spaces(_PADDED_IMAGINARY.sub("", text))
        values: Nested = []
        for cell in cells:
            value = 1j if cell.strip() == "I" else number(" ".join(cell.split()))
            if value is None:
                self.position = self.code.find(cell.strip(), self.position)
                self._refuse(
                    f"has {cell.strip()[:40]!r}. Write a finite number there, as in 0.5 or "
                    "0.5+0.5j."
                )
            values.append(value)
        return values

    def _refuse(self, fault: str) -> NoReturn:
        line = self.code.count("\n", 0, max(self.position, 0)) + 1
        raise InvalidInputError(f"Line {line} of {self.path} {fault}")
