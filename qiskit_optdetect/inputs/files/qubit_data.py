"""Bloch vectors, Pauli expectations, Stokes vectors and tomography counts, as density matrices.

Each is a linear estimate, ρ = Σ ⟨P⟩ P / d over the Paulis P, and is then checked like any matrix.
H is |0⟩, D is |+⟩, and R is (|0⟩ + i|1⟩)/√2. So S1, S2 and S3 are ⟨Z⟩, ⟨X⟩ and ⟨Y⟩.
"""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
from qiskit.quantum_info import Pauli

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files.found import Found, Kets

_COUNTS, _STOKES = list("hvdarl"), ["s0", "s1", "s2", "s3"]
_MAX_QUBITS = 4
_CONVENTION = "with H = |0>, D = |+> and R = (|0> + i|1>)/sqrt(2)"
#: For the name of a whole array, the components that its entries may stand for.
_LAYOUTS = {
    "bloch|pauli|expectation|expval": [list("xyz"), list("ixyz")],
    "stokes": [_STOKES[1:], _STOKES],
    "count|tomograph": [_COUNTS],
}
_DECORATION = re.compile(
    r"^(bloch|stokes|pauli|sigma|σ|exp(ectation|val)?|counts?)(?=.)|^[rsne](?=[xyz]$)"
    r"|^[nc](?=[hvdarl]$)|(?<=.)counts?$"
)


def components(headings: Sequence[str]) -> list[str] | None:
    """The plain name of each heading, if together they are one of the four kinds; else None."""
    names = [_DECORATION.sub("", re.sub(r"[\W_]", "", each).lower()) for each in headings]
    if sorted(names) == sorted("iquv"):  # Astronomers' names for the Stokes parameters.
        return [_STOKES["iquv".index(name)] for name in names]
    kinds = [_COUNTS, _STOKES, _STOKES[1:]]
    if names and 1 <= len(names[0]) <= _MAX_QUBITS:
        paulis = ["".join(letters) for letters in product("ixyz", repeat=len(names[0]))]
        kinds += [paulis, paulis[1:]]
    return names if sorted(names) in map(sorted, kinds) else None


def layouts(name: str) -> list[list[str]]:
    """The components that an array of that name may hold; none if its name does not say."""
    found = (each for words, each in _LAYOUTS.items() if re.search(f"(?i){words}", name))
    return next(found, [])


def of_array(array: Array, name: str, place: str, kets: Kets) -> Found:
    """The states in an array without headings, which is called `name`. See `layouts`."""
    by_size = {len(each): each for each in layouts(name)}
    matrix = np.atleast_2d(array.squeeze())
    ways = {"rows": matrix, "columns": matrix.T}
    fits = [way for way in ways if matrix.ndim == 2 and ways[way].shape[1] in by_size]
    if len(fits) == 2 and kets != "auto":
        fits = [kets]
    if not fits or matrix.imag.any():
        sizes = " or ".join(f"({', '.join(each).upper()})" for each in by_size.values())
        raise InvalidInputError(
            f"{place} is named like real numbers {sizes} for each state, but has the shape "
            f"{array.shape} or is complex. If it holds amplitudes, name it 'states'."
        )
    vectors = ways[fits[0]].real
    names = by_size[vectors.shape[1]]
    places = [f"vector {index + 1} of {place}" for index in range(len(vectors))]
    found = states(names, vectors, place, places if len(vectors) > 1 else [place])
    if len(fits) == 2 and not np.array_equal(matrix, matrix.T):
        found.doubts.append(
            f"Each row of {place} was read as one state. Choose with kets='rows' or kets='columns'."
        )
    if names == _COUNTS:
        found.notes.append(f"The counts in {place} were taken in the order H, V, D, A, R, L.")
    return found


def states(names: list[str], vectors: Array, place: str, places: list[str]) -> Found:
    """A state for each row of `vectors`, whose columns are the `components` with those `names`."""
    columns = dict(zip(names, vectors.T.astype(float)))
    if "h" in columns:
        reading = f"tomography counts, each pair with its own total, {_CONVENTION}"
        columns = {
            pauli: _contrast(columns, pair, places)
            for pauli, pair in zip("zxy", ("hv", "da", "rl"))
        }
    elif "s1" in columns:
        reading = f"Stokes vectors, {_CONVENTION}"
        columns = {"izxy"[_STOKES.index(name)]: column for name, column in columns.items()}
    else:
        reading = "Bloch vectors" if "x" in columns else "Pauli expectations, with qubit 0 last"
    width = len(next(iter(columns)))
    totals = columns.pop("i" * width, np.ones(len(vectors)))
    if totals.min() <= 0:
        raise InvalidInputError(
            f"{places[totals.argmin()]} has the intensity {totals.min():g}. Give a positive one."
        )
    paulis = np.array([Pauli(name.upper()).to_matrix() for name in columns])
    means = np.array(list(columns.values())) / totals
    matrices = (np.eye(2**width) + np.tensordot(means.T, paulis, 1)) / 2**width
    note = f"{place} was read as {reading}."
    return Found(list(matrices), [None] * len(matrices), places, notes=[note])


def _contrast(counts: dict[str, Array], pair: str, places: list[str]) -> Array:
    plus, minus = (counts[name] for name in pair)
    is_usable = (plus >= 0) & (minus >= 0) & (plus + minus > 0)
    if not is_usable.all():
        index = int(is_usable.argmin())
        raise InvalidInputError(
            f"{places[index]} has the counts {plus[index]:g} and {minus[index]:g} for "
            f"{' and '.join(pair.upper())}. Give counts of at least 0, and measure every pair."
        )
    contrast: Array = (plus - minus) / (plus + minus)
    return contrast
