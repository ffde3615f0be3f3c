"""Numbers as people and programs write them. Formulas are parsed here, and never run as code."""

import cmath
import re
from collections.abc import Callable, Mapping
from typing import Any

DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
#: Typographic minus signs become plain ones, and invisible marks go.
PLAIN_SIGNS = str.maketrans("−–‐", "---", "\u200b\u200e\u200f\ufeff")

_MAX_LENGTH = 200
_FUNCTIONS: dict[str, Callable[[complex], complex]] = {
    "sqrt": cmath.sqrt,
    "cos": cmath.cos,
    "sin": cmath.sin,
    "tan": cmath.tan,
    "exp": cmath.exp,
}
_CONSTANTS = {"pi": cmath.pi, "π": cmath.pi, "i": 1j, "j": 1j, "e": cmath.e}
_RESPELLINGS = [
    (re.compile(r"(?<=[\d.])`[\d.]*"), ""),  # Mathematica's mark of precision.
    (re.compile(r"\*\^"), "e"),  # Its exponent.
    (re.compile(r"(?<![a-z])(np|numpy|c?math)\.(?=[a-z])"), ""),
    (re.compile(r"(?<![a-z])im(?![a-z])"), "j"),  # Julia's imaginary unit.
    (re.compile(r"(?<=[\d.)])\s+(?=[ij](?![a-z]))"), ""),
    (re.compile(r"\*\*"), "^"),
    (re.compile(r"\s*([-+*/^%])\s*"), r"\1"),
    (re.compile(r"\+-"), "-"),
]
_FRACTION = rf"{DECIMAL}(?:/{DECIMAL})?"
_IMAGINARY = rf"(?:{_FRACTION}\*?[ij]|(?:{DECIMAL}\*?)?[ij](?:/{DECIMAL})?)"
# Without a function or a bracket, only these forms are numbers. "1-2" or "1/2/3" is more likely a
# name or a date.
_PLAIN = re.compile(rf"[+-]?(?:{_FRACTION}%?|(?:{_FRACTION}[+-])?{_IMAGINARY})", re.ASCII)
_FORMULA = re.compile(rf"{'|'.join(_FUNCTIONS)}|√|\(.*[ij].*\)")
_TOKEN = re.compile(rf"{DECIMAL}|[a-z]+|\S", re.ASCII)


def number(text: str) -> complex | None:
    """The finite value of a cell such as `0.5`, `0.5 - 0.5i`, `10%` or `1/Sqrt[2]`; else None."""
    if "_" in text:  # Python reads 1_0 as ten.
        return None
    try:
        value: complex | None = float(text)
    except ValueError:
        value = _spelled_out(text) if len(text) <= _MAX_LENGTH else None
    return value if value is not None and cmath.isfinite(value) else None


def _spelled_out(text: str) -> complex | None:
    text = text.translate(PLAIN_SIGNS).strip()
    if text in ("I", "J") or text.lower() == "im":  # On their own these are names.
        return None
    text = _respelled(text)
    if not _PLAIN.fullmatch(text) and not _FORMULA.search(text):
        return None
    try:
        return complex(text)
    except ValueError:
        value: complex | None = evaluated(text)
        return value


def evaluated(formula: str, symbols: Mapping[str, Any] | None = None) -> Any:
    """The value of a formula, in which each of `symbols` is one character; None if it has none."""
    tokens = _TOKEN.findall(_respelled(formula).replace("{", "(").replace("}", ")"))
    try:
        return _FormulaParser(tokens, symbols or {}).whole()
    except (ValueError, ArithmeticError, RecursionError, TypeError, AttributeError):
        return None


def _respelled(text: str) -> str:
    text = text.lower().replace("[", "(").replace("]", ")")
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text


class _FormulaParser:
    """Recursive descent, from sums down to single values. A mistake raises `ValueError`."""

    def __init__(self, tokens: list[str], symbols: Mapping[str, Any]) -> None:
        self._tokens, self._symbols = tokens[::-1], symbols

    def whole(self) -> complex:
        value = self._sum()
        if self._tokens:
            raise ValueError
        return value

    def _take(self, *wanted: str) -> str | None:
        """The next token, if it is one of those."""
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else None

    def _sum(self) -> complex:
        # The sum starts from its first term, because a ket cannot be added to the number 0.
        value = -self._product() if self._take("+", "-") == "-" else self._product()
        while sign := self._take("+", "-"):
            value += -self._product() if sign == "-" else self._product()
        return value + 0j if isinstance(value, float | complex) else value

    def _product(self) -> complex:
        value = self._power()
        while self._tokens and self._tokens[-1] not in ("+", "-", ")"):
            if self._take("%"):
                value /= 100
            elif self._take("/"):
                value /= self._power()
                following = self._tokens[-1] if self._tokens else None
                if following in (*_FUNCTIONS, "√") or (following == "(" and not self._has_symbol()):
                    raise ValueError  # People read 1/2√2 in two different ways, so it is refused.
            elif self._take("*") or not self._tokens[-1][0].isdigit():
                value *= self._power()
            else:
                raise ValueError
        return value

    def _has_symbol(self) -> bool:
        """Whether the bracket that opens next holds a symbol."""
        depth = 0
        for token in reversed(self._tokens):
            depth += (token == "(") - (token == ")")
            if token in self._symbols or not depth:
                break
        return depth > 0

    def _power(self) -> complex:
        base = self._value()
        if not self._take("^"):
            return base
        sign = -1 if self._take("-") else 1
        return base ** (sign * self._value())

    def _value(self) -> complex:
        if not self._tokens:
            raise ValueError
        token = self._tokens.pop()
        if token == "(":
            inner = self._sum()
            if not self._take(")"):
                raise ValueError
            return inner
        if token == "√":
            return cmath.sqrt(self._value())
        if token in _FUNCTIONS:
            return _FUNCTIONS[token](self._value())
        if token in _CONSTANTS:
            return _CONSTANTS[token]
        if token in self._symbols:
            symbol: complex = self._symbols[token]
            return symbol
        return float(token.replace("d", "e"))
