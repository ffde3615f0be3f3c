"""A POVM's elements as text and as LaTeX. Users' labels stay text in both."""

import sys
from collections.abc import Iterator
from typing import NamedTuple, TextIO

import numpy as np

from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.reporting.tables import MAX_ROWS, number, printable, width

_MAX_TERMS = 4
_LARGEST_MATRIX = 4
_LARGEST_WRITTEN = 2**12
_DECIMALS = 4
_ESCAPES = {
    "\\": r"\backslash ",
    "<": r"\lt ",
    ">": r"\gt ",
    "^": r"\wedge ",
    "~": r"\sim ",
    "`": "'",
}
_ESCAPES |= {character: "\\" + character for character in "$%&#_{}"}


_Term = tuple[str, str, str]
"""A sign, an amplitude and a basis state."""


class Text(str):
    """Shows as itself, without quotes."""

    def __repr__(self) -> str:
        return str(self)


class Typeset(Text):
    """A notebook typesets it."""

    def _repr_latex_(self) -> str:
        return str(self)


class _Element(NamedTuple):
    """How one element is shown: as a weight with the terms of a ket, as a matrix, or in words."""

    label: str
    weight: str = ""
    terms: tuple[_Term, ...] = ()
    matrix: tuple[list[str], ...] = ()
    words: str = ""


def text(measurement: Measurement) -> str:
    title = f"POVM with {len(measurement.labels)} outcomes {measurement.space}"
    return "\n".join([title, *lines(measurement)])


def lines(measurement: Measurement, *, skips_zeros: bool = False) -> list[str]:
    """A line for each element, or for each row of its matrix."""
    all_elements = _elements(measurement, sys.stdout)
    shown = [each for each in all_elements if not (skips_zeros and each.words == "0")]
    margin = max((width(element.label) for element in shown), default=0)
    written = []
    for label, weight, terms, matrix, words in shown:
        body = [words]
        if terms:
            body = [f"{weight} |v><v|  v = {_written(terms, bool(words))}"]
        elif matrix:
            size = max(len(entry) for row in matrix for entry in row)
            body = ["[" + "  ".join(entry.rjust(size) for entry in row) + "]" for row in matrix]
        for name, line in zip([label, *[""] * len(body)], body):
            written.append(f"  {name}{' ' * (margin - width(name))}  {line}")
    return [*written, *(f"  {note}" for note in _notes(measurement, sys.stdout))]


def state_text(factor: Array, dims: tuple[int, ...]) -> str:
    """A state F†F in one line: the largest terms of its ket, or else its rank and purity."""
    if len(factor) == 1:
        return _written(*leading_terms(factor[0].conj(), dims))
    if factor.shape[1] == 2:
        (top, corner), (_, bottom) = dagger(factor) @ factor
        vector = 2 * corner.real, -2 * corner.imag, top - bottom
        return f"mixed, Bloch vector ({', '.join(_entry(np.asarray(x)) for x in vector)})"
    return f"mixed, rank {len(factor)}, purity {np.linalg.norm(factor @ dagger(factor)) ** 2:.4f}"


def _written(terms: tuple[_Term, ...], has_more: bool) -> str:
    ket = "".join(f"{sign}{amplitude}|{name}>" for sign, amplitude, name in terms)
    return f"{ket} + ..." if has_more else ket


def latex(measurement: Measurement) -> str:
    """One displayed equation."""
    rows = []
    for label, weight, terms, matrix, words in _elements(measurement):
        body = _escaped(words)
        if terms:
            ket = "".join(rf"{sign}{amplitude}\,|{name}\rangle" for sign, amplitude, name in terms)
            more = r" + \cdots" if words else ""
            body = rf"{weight}\,|v\rangle\langle v|, \quad |v\rangle = {ket}{more}"
        elif matrix:
            body = r"\begin{pmatrix}" + r" \\ ".join(map(" & ".join, matrix)) + r"\end{pmatrix}"
        relation = "=" if terms or matrix or words == "0" else ":"
        rows.append(rf"\Pi_{{{_escaped(label)}}} &{relation} {body}")
    rows += [f"& {_escaped(note)}" for note in _notes(measurement)]
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


def _elements(measurement: Measurement, stream: TextIO | None = None) -> Iterator[_Element]:
    space, factors = measurement.space, measurement.factors
    if space.dim <= _LARGEST_MATRIX:
        factors = measurement.on_whole_space("Elements")
    elif space.dim <= _LARGEST_WRITTEN:
        factors = measurement.on_subspace()
    written = space.dim <= _LARGEST_WRITTEN
    for name, block in zip(measurement.labels[:MAX_ROWS], factors.blocks()):
        label, trace = printable(name, stream), number(row_weights(block).sum(), _DECIMALS)
        if not len(block):
            yield _Element(label, words="0")
        elif len(block) == 1 and written:
            terms, has_more = leading_terms(block[0].conj(), space.dims)
            yield _Element(label, trace, terms, words="more" if has_more else "")
        elif space.dim <= _LARGEST_MATRIX:
            yield _Element(
                label, matrix=tuple([*map(_entry, row)] for row in dagger(block) @ block)
            )
        else:
            yield _Element(label, words=f"rank {len(block)}, trace {trace}")


def _notes(measurement: Measurement, stream: TextIO | None = None) -> Iterator[str]:
    missing = len(measurement.labels) - MAX_ROWS
    if missing > 0:
        yield f"... {missing} more"
    if measurement.factors.dim < measurement.space.dim > _LARGEST_MATRIX:
        label = printable(measurement.labels[measurement.outside_outcome], stream)
        yield f"This is on the span of the states. Outcome {label} also has all that lies outside."


def leading_terms(ket: Array, dims: tuple[int, ...]) -> tuple[tuple[_Term, ...], bool]:
    """The largest terms of a ket, with the first made positive, and whether there are more."""
    ket = ket / np.linalg.norm(ket)
    sizes = np.abs(ket).round(_DECIMALS)
    count = max(1, int(np.count_nonzero(sizes)))
    places = np.sort(np.argsort(-sizes, kind="stable")[: min(_MAX_TERMS, count)])
    ket = ket * abs(ket[places[0]]) / ket[places[0]]
    terms = tuple(_term(ket[p], p == places[0], _basis_state(p, dims)) for p in places)
    return terms, count > len(places)


def _basis_state(index: int, dims: tuple[int, ...]) -> str:
    digits = np.unravel_index(index, dims[::-1])
    return ("" if max(dims) <= 10 else ",").join(map(str, digits))


def _entry(value: Array) -> str:
    real, imaginary = (round(float(part), _DECIMALS) + 0.0 for part in (value.real, value.imag))
    if not imaginary:
        return f"{real:g}"
    return f"{real:g}{imaginary:+g}i" if real else f"{imaginary:g}i"


def _term(value: Array, first: bool, name: str) -> _Term:
    entry = _entry(value)
    if "+" in entry or "-" in entry[1:]:
        entry = f"({entry})"
    size = entry.lstrip("-")
    sign = " + " if size == entry else " - "
    return "" if first else sign, "" if size == "1" else size, name


def _escaped(words: str) -> str:
    """Inside \\text, escapes differ between renderers, so each special character stands outside."""
    parts = (f"}}{_ESCAPES[c]}\\text{{" if c in _ESCAPES else c for c in words)
    return f"\\text{{{''.join(parts)}}}".replace(r"\text{}", "") or r"\,"
