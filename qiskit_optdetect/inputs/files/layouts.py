"""The layouts of measured numbers: which headings each needs, and the states that it gives.

They are counts behind polarisers, Stokes vectors, and Bloch vectors or Pauli expectations.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files.found import Found, Kets
from qiskit_optdetect.inputs.states import tomography

_CONVENTION = "with H = |0>, D = |+> and R = (|0> + i|1>)/sqrt(2)"
_LONGEST_ESTIMATE = 2  # No counts give a longer Bloch vector than √3.
_MAX_HEADING = 60  # Characters.


class TableLayout(NamedTuple):
    """One kind of measured numbers."""

    #: How a message says that a table was read.
    meaning: str
    #: The plain names of the headings that it needs.
    components: tuple[str, ...]
    #: For expectations: the Pauli operator of each component. Counts have none.
    paulis: tuple[str, ...] = ()
    #: The heading of the intensity that expectations are divided by, if the table has it.
    total: str = ""


def _words(letters: str, length: int) -> tuple[str, ...]:
    return tuple(map("".join, product(letters, repeat=length)))


def _pauli_layout(qubits: int) -> TableLayout:
    identity, *paulis = _words("IXYZ", qubits)
    meaning = "Bloch vectors" if qubits == 1 else "Pauli expectations, with qubit 0 last"
    return TableLayout(meaning, tuple(paulis), tuple(paulis), identity)


PAIRS = TableLayout(
    f"counts of pairs, {_CONVENTION}. The first letter is qubit 1, and the second qubit 0",
    _words("HVDARL", 2),
)
COUNTS = TableLayout(
    f"tomography counts, each pair with its own total, {_CONVENTION}", tuple("HVDARL")
)
STOKES = TableLayout(f"Stokes vectors, {_CONVENTION}", ("S1", "S2", "S3"), tuple("ZXY"), "S0")
BLOCH = _pauli_layout(1)
#: If a table has the headings of several, the first decides. Astronomers say I, Q, U and V.
LAYOUTS = (
    *(PAIRS, COUNTS, STOKES, STOKES._replace(components=tuple("QUV"), total="I")),
    *(_pauli_layout(4), _pauli_layout(3), _pauli_layout(2), BLOCH),
)
_NAMED_ARRAYS = {
    "bloch|pauli|expectation|expval": BLOCH,
    "stokes": STOKES,
    "count|tomograph": COUNTS,
}

_SYNONYMS = {
    "H": r"horizontal|hor|0(°|deg)",
    "V": r"vertical|vert?|90(°|deg)",
    "D": r"diagonal|diag|(\+|plus|p)?45(°|deg)?",
    "A": r"anti-?diag(onal)?|((-|−|minus|m)45|135)(°|deg)?",
    "R": r"rh?cp?|right(-?hand(ed)?)?(-?circ(ular)?)?",
    "L": r"lh?cp?|left(-?hand(ed)?)?(-?circ(ular)?)?",
}
_DECORATION = re.compile(
    r"^(norm(ali[sz]ed)?|bloch|stokes|pauli|sigma|σ|exp(ectation|val)?|counts?)(?=.)|^[rsne](?=[xyz]$)"
    r"|^[nc](?=[hvdarl]{1,2}$)|(?<=.)counts?$"
)
_UNIT = re.compile(r"(.+?)\s*(?:[(\[{（]([^()\[\]{}]*)[)\]}）]|(%))")
_RATE_OR_POWER = re.compile(r"([pnµμumkKM]?)(cps|Hz|(?:counts?|cts|1)?/s|W|V|A)")
_DECIBELS = re.compile(r"(?i)db[mw]?")
_ANGLE = re.compile(r"[+\-−]?\d+ ?(°|deg)")
_PREFIXES = dict(zip("pnµμumkKM", 10.0 ** np.array([-12, -9, -6, -6, -6, -3, 3, 3, 6])))
_KNOWN = {name for layout in LAYOUTS for name in (*layout.components, layout.total) if name}


def without_unit(heading: str) -> tuple[str, str]:
    """A heading such as "H [cps]", split into its name and its unit."""
    found = _UNIT.fullmatch(heading) if len(heading) <= _MAX_HEADING else None
    return (found[1], (found[2] or found[3] or "").strip()) if found else (heading, "")


@lru_cache(maxsize=4096)
def _component(heading: str) -> tuple[str, int]:
    """The plain name of a heading, or "" if no layout has it, and how much was stripped from it.

    For "counts_H [cps]" that is "H", without a prefix and without a unit.
    """
    for has_unit, text in enumerate((heading, without_unit(heading)[0])):
        text = re.sub(r"[\s_]", "", text.lower())
        bare = re.sub(r"\W", "", text)
        synonyms = [name for name, words in _SYNONYMS.items() if re.fullmatch(words, text)]
        for is_decorated, name in enumerate((bare, _DECORATION.sub("", bare))):
            if synonyms or name.upper() in _KNOWN:
                extras = 2 * has_unit + is_decorated + 4 * bare.startswith("norm")
                return (synonyms or [name.upper()])[0], extras
    return "", 0


def positions(headings: Sequence[str]) -> dict[str, list[int]]:
    """Where each known component stands. Of "x" and "x (error)", only the plainer one counts."""
    found: dict[str, list[tuple[int, int]]] = {}
    for index, heading in enumerate(headings):
        name, extras = _component(heading[:_MAX_HEADING])
        if name:
            found.setdefault(name, []).append((extras, index))
    return {
        name: [index for extras, index in each if extras == min(each)[0]]
        for name, each in found.items()
    }


def candidates(headings: Sequence[str]) -> Iterator[tuple[TableLayout, list[str]]]:
    """The layouts whose headings are present, each with a list of the components that it lacks.

    Complete layouts come first. An incomplete one is included only if so many of its headings are
    present that they are no coincidence.
    """
    present, incomplete = positions(headings), []
    for layout in LAYOUTS:
        found = [name for name in layout.components if name in present]
        missing = [name for name in layout.components if name not in present]
        if not missing or (layout is PAIRS and found and tomography.determines_a_state(found)):
            yield layout._replace(components=tuple(found)), []
        elif len(found) >= min(10, max(4, 2 * len(layout.components) / 3)):
            incomplete.append((layout._replace(components=tuple(found)), missing))
    yield from incomplete


def is_known_unit(text: str) -> bool:
    return bool(_RATE_OR_POWER.fullmatch(text) or _DECIBELS.fullmatch(text))


def _unit_of(heading: str) -> str:
    """The unit in a heading. What only repeats the setting, as in "D (45°)", is none."""
    unit = without_unit(heading)[1]
    is_repeat = _ANGLE.fullmatch(unit) or _component(unit)[0] == _component(heading)[0]
    return "" if is_repeat or unit.lower() in ("count", "counts") else unit


def in_one_unit(values: Array, headings: list[str], place: str) -> tuple[Array, bool]:
    """The columns in a common linear unit, and whether there is any unit."""
    units = [*map(_unit_of, headings)]
    rates = [rate for unit in units if (rate := _RATE_OR_POWER.fullmatch(unit))]
    if len(rates) == len(units) and len({x[2] if x[2] in "WVA" else "Hz" for x in rates}) == 1:
        return values * [_PREFIXES.get(rate[1], 1) for rate in rates], True
    if len(set(units)) > 1:
        other = next(heading for heading, unit in zip(headings, units) if unit != units[0])
        raise InvalidInputError(
            f"{place} has other units for {headings[0]!r} and {other!r}. Give all in the same."
        )
    return 10 ** (values / 10) if _DECIBELS.fullmatch(units[0]) else values, bool(units[0])


def states(
    layout: TableLayout,
    values: Array,
    headings: list[str],
    places: list[str],
    degrees: Array | None = None,
    names: Sequence[str] = (),
) -> Found:
    """A state for each row of `values`, which has a column for each component, and perhaps a total.

    `degrees` is a column with the degree of polarisation of each state, if the table has it.
    `names` are headings above each state's numbers, which may give their unit.
    """
    found = Found([], [None] * len(places), places, meanings=[layout.meaning])
    count = len(layout.components)
    if not layout.paulis:
        values, has_unit = in_one_unit(values, headings, places[0])
        for row, place, name in zip(values, places, names or [""] * len(places)):
            unit = "" if has_unit else without_unit(name)[1]
            counts = 10 ** (row / 10) if _DECIBELS.fullmatch(unit) else row
            are_rates = has_unit or (is_known_unit(unit) and unit not in COUNTS.components)
            state = tomography.of_polarisers(layout.components, counts, place, are_rates)
            found.states.append(state)
        return found

    is_percent = [_unit_of(heading) in ("%", "percent") for heading in headings]
    is_normalised = all(heading.lower().startswith("norm") for heading in headings[:count])
    if is_normalised or (all(is_percent[:count]) and not any(is_percent[count:])):
        values, headings = values[:, :count] / (100 if is_percent[0] else 1), headings[:count]
    if any(_DECIBELS.fullmatch(_unit_of(heading)) for heading in headings):
        raise InvalidInputError(
            f"{places[0]} is in decibels, which have no sign. Give linear values."
        )
    means, totals = np.split(in_one_unit(values, headings, places[0])[0], [count], axis=1)
    if totals.size:
        if totals.min() <= 0:
            raise InvalidInputError(
                f"{places[totals.argmin()]} has the intensity {totals.min():g}. Make it positive."
            )
        means = means / totals
        if headings[-1].startswith("S") and headings[0].startswith("s") and (totals != 1).any():
            found.doubts.append(
                f"The headings {headings[-1]!r} and {headings[0]!r} are ambiguous: a small s often "
                "means a value that is already divided by S0. They were divided by it here. If "
                "that is wrong, leave S0 out; if it is right, write S1, S2 and S3."
            )
    elif is_known_unit(_unit_of(headings[0])) or np.abs(means).max() > _LONGEST_ESTIMATE:
        raise InvalidInputError(
            f"{places[np.abs(means).max(axis=1).argmax()]} has no scale: its {headings[0]!r} and "
            f"the others are no shares of 1. Add the total intensity under the heading "
            f"{layout.total}, which is 100 for percentages."
        )
    if degrees is not None:
        means = _with_lengths(means, degrees, places)
    found.states = list(tomography.from_paulis(layout.paulis, means))
    return found


def _with_lengths(vectors: Array, degrees: Array, places: list[str]) -> Array:
    """A polarimeter gives the whole vector, or its direction and the degree of polarisation."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    degrees = np.where(np.isnan(degrees), lengths, degrees)
    is_whole, is_direction = (np.abs(lengths - x) <= tolerances.REPAIRABLE for x in (degrees, 1))
    if not (is_whole | is_direction).all():
        raise InvalidInputError(
            f"{places[(is_whole | is_direction).argmin()]} has a degree of polarisation that is "
            "not the length of its vector. Leave out whichever is wrong."
        )
    return vectors * np.where(is_direction, degrees / lengths.clip(0.5), 1)


def of_name(name: str) -> TableLayout | None:
    """The layout that an array is called after, such as "bloch_vectors"."""
    named = (each for words, each in _NAMED_ARRAYS.items() if re.search(f"(?i){words}", name))
    return next(named, None)


def sizes(layout: TableLayout) -> set[int]:
    """How many numbers a state can have in an array without headings. A total comes first."""
    return {len(layout.components), len(layout.components) + bool(layout.total)}


def of_array(array: Array, layout: TableLayout, place: str, kets: Kets) -> Found:
    """The states in an array without headings."""
    matrix = np.atleast_2d(array.squeeze())
    ways = {"rows": matrix, "columns": matrix.T}
    fits = [way for way in ways if matrix.ndim == 2 and ways[way].shape[1] in sizes(layout)]
    if len(fits) == 2 and kets != "auto":
        fits = [kets]
    order = ", ".join(layout.components)
    if not fits or matrix.imag.any():
        raise InvalidInputError(
            f"{place} is named like the real numbers ({order}) for each state, but has the shape "
            f"{array.shape} or is complex. If it holds amplitudes, name it 'states'."
        )
    vectors = ways[fits[0]].real.astype(float)
    vectors = np.roll(vectors, len(layout.components) - vectors.shape[1], axis=1)
    places = [f"vector {index + 1} of {place}" for index in range(len(vectors))]
    headings = [*layout.components, layout.total][: vectors.shape[1]]
    found = states(layout, vectors, headings, places if len(vectors) > 1 else [place])
    found.notes.append(f"{place} was read as {layout.meaning}, in the order {order}.")
    if len(fits) == 2 and not np.array_equal(matrix, matrix.T):
        found.doubts.append(
            f"Each row of {place} was read as one state. Choose with kets='rows' or kets='columns'."
        )
    return found
