"""States and priors that are typed as one word: labels, kets and lists of amplitudes."""

import re

import numpy as np

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import notation
from qiskit_optdetect.inputs.conversion import StateLike
from qiskit_optdetect.inputs.files.cells import split_at_spaces
from qiskit_optdetect.inputs.numbers import PLAIN_SIGNS, number


def state(word: str) -> tuple[StateLike, str] | None:
    """A label, a ket, a sum of kets or a list of amplitudes, with its name. Else None."""
    text = word.translate(PLAIN_SIGNS).strip()
    ket = notation.ket(text, f"The state {word!r}", notation.levels([text]))
    if ket is not None:  # It stays text, for its dimension may depend on the other states.
        return text, re.sub(r"[|>⟩〉⊗\s]", "", text) if isinstance(ket, str) else text

    is_enclosed = text[:1] + text[-1:] in ("[]", "()", "{}") and text[1:2] != "("
    inner = text[1:-1] if is_enclosed else text
    cells = _cells(inner)
    values = [number(cell) for cell in cells]
    if len(cells) < 2 or values.count(None) > len(cells) / 2:
        return None
    _refuse_decimal_commas(inner, f"The state {word!r}")
    if None in values:
        raise InvalidInputError(
            f"The state {word!r} has the amplitude {cells[values.index(None)]!r}, which is no "
            "number. Write amplitudes as in 0.6,0.8j."
        )
    return np.array(values)[:, None], text


def listed(text: str) -> Array:
    """The numbers in a word such as `0,1,0.5+0.5j`."""
    values = [number(cell) for cell in _cells(text)]
    if None in values:
        raise InvalidInputError(f"{text!r} is no list of numbers. Write it as 0,0.6,0.8.")
    return np.array(values)


def priors(words: list[str]) -> list[float]:
    """Read priors from words such as `0.5`, `1/3`, `10%` and `0.1,0.9`."""
    values = []
    for word in words:
        text = word.strip().strip("[]")
        _refuse_decimal_commas(text, f"The prior {word!r}", always=len(words) > 1)
        for cell in _cells(text):
            value = number(cell)
            if value is None or value.imag:
                raise InvalidInputError(
                    f"The prior {cell!r} is no real number. Write priors as 0.25, 1/4 or 25%, "
                    "after the states."
                )
            values.append(value.real)
    return values


def _cells(text: str) -> list[str]:
    if ";" in text:
        return [cell.replace(",", ".") for cell in text.split(";") if cell.strip()]
    if "," in text:
        return text.strip().removesuffix(",").split(",")
    return split_at_spaces(text)


def _refuse_decimal_commas(text: str, what: str, *, always: bool = False) -> None:
    doubtful = r"\d,\d" if always else r"(?<![\d/])0,(?:[2-9]|\d\d)|\d,\d+ +\S|^\d+,\d+%$"
    if not re.search("[.;/]", text) and re.search(doubtful, text):
        raise InvalidInputError(
            f"{what} is ambiguous: its comma could be a decimal comma, or separate two numbers. "
            "Write decimals with a point, as in 0.5, and a list as in 0.0,5.0."
        )
