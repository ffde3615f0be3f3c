"""What the headings of a table, and the names of variables, say about the numbers under them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.files.layouts import without_unit

NAME = re.compile(
    r"(?i)(state[ _]?)?(name|label|id)s?|state|ket|basis|index|no\.?|nr\.?|#|unnamed: 0"
)
PRIOR = re.compile(r"(?i)(priors?|prob(ability|abilities|s)?|weights?)(?![a-z]).*")
#: The three columns of a long table.
STATE = re.compile(r"(?i)(input|prepared)?[ _]?(states?|name|label)|input|sample|preparation")
SETTING = re.compile(
    r"(?i)(measure(ment|d)[ _]?)?(settings?|basis|project(or|ion)|polari[sz](er|ation))"
    r"|analy[sz]er|measurement|observable|pauli"
)
VALUE = re.compile(
    r"(?i)(photon |raw )?(counts?|coincidences?|clicks|(count )?rate)|value|intensity|power"
    r"|expectation( value)?|n"
)
_UNCERTAINTY = r"err(ors?)?|std\.?( ?(dev|err)\w*)?|stde?v|sd|sem|unc(ertainty)?|±|\+/-"
_ASIDE = re.compile(
    rf"(?i)({_UNCERTAINTY}|standard (deviation|error)|variance|(grand |row )?totals?( counts)?|sum"
    r"|average|avg|mean|median|(dark|background|accidental)[ _](counts?|rate)|background|bg"
    r"|accidentals|(\w+[ _])?time|timestamp|duration|exposure|date|run|purity|dop|fidelity"
    r"|temp(erature)?|wavelength|[hq]wp\d?([ _]angle)?|notes?|comments?|remarks?|units?):?"
)

_PART = r"(real|re|imaginary|imag|im)"
# A word of its own, or set off by a capital as in ReH and rhoIm.
_CLEAR_PART = re.compile(rf"(?:(?<![A-Za-z])|(?<=[a-z])(?=[A-Z]))(?i:{_PART})(?![a-z])")
# These count only where both parts occur, for "reference" and "image" are no parts.
_POSSIBLE_PART = re.compile(rf"(?i)^{_PART}|{_PART}$|[_ .]([ri])$")
_AMPLITUDE = re.compile(
    r"(?i)|\|.+[>⟩〉]|[<⟨].+\|.*|[+-]|[^\W\d_]|alpha|beta|gamma|delta|up|down|horizontal|vertical"
    r"|([^\W\d_]|amp(litude)?s?|coeff?(icient)?|comp(onent)?|psi|phi|ket|var|col(umn)?|state|)"
    r"([ _.\[(]*(\d+|[^\W\d_])[\])]?)?"
)
_INDEXED = re.compile(r"(\D*)(\d+)(\D*)")
_STATES = re.compile(
    r"(?i)(state|ket|psi|phi|rho|ρ|ψ|vec(tor)?|state_?vector|amp(litude)?|coeff?(icient)?|data|value"
    r"|(density_?)?matri(x|ce)|dm|wave_?function|jones(_vector)?|arr)s?_?\d*"
)
_BLOCH = "like Bloch or Stokes vectors. Head their columns x, y, z, or S0, S1, S2, S3"
_COUNTS = "like counts or probabilities. Head those H, V, D, A, R, L, with all six"
_POLAR = "like magnitudes and angles. Write each amplitude as one number, such as 0.5+0.5j"
_OTHER_MEANINGS = {
    re.compile(r"(?i)bloch|stokes"): _BLOCH,
    re.compile(
        r"(?i)(?<![a-z])(theta|θ|phase|angle|arg|azimuth|ellipticity|mag(nitude)?|abs|mod(ulus)?"
        r"|deg(rees?)?|rad(ians?)?)(?![a-z])|^(phi|φ)$"
    ): _POLAR,
    re.compile(
        r"(?i)^p[ _(]?[01hv]+\)?$|\|.*\|\s*(\^|\*\*)?[2²]"
        r"|(?<![a-z])(counts?|intensity|pop(ulation)?)(?![a-z])"
    ): f"{_COUNTS}, or give amplitudes or density matrices",
    re.compile(r"(?i)^(rho|ρ)[ _\[(]*\w,? ?\w\W*$"): (
        "like the entries of a density matrix. Write each matrix as a square block"
    ),
    re.compile(rf"(?i)(?<![a-z])({_UNCERTAINTY}|time)(?![a-z])"): (
        "which is no amplitude. Delete that part of the table"
    ),
}


class Pair(NamedTuple):
    """Where the real and the imaginary part of one quantity stand."""

    real: int
    imaginary: int
    #: Its name without the mark of the part.
    stem: str


def is_aside(name: str, others: Sequence[str]) -> bool:
    """Whether a name is that of a total, an uncertainty or the like, and not that of a state."""
    plain, unit = without_unit(name)
    if _ASIDE.fullmatch(plain) or re.fullmatch(f"(?i){_UNCERTAINTY}", unit):
        return True
    rest = re.sub(rf"(?i:^({_UNCERTAINTY}|sigma)|({_UNCERTAINTY}|sigma)$)|^[dΔδσ]", "", name)
    return rest != name and rest.strip(" _.()") in set(others) - {""} and not name[1:].isdigit()


def prior_column(names: Sequence[str], place: str) -> int | None:
    """Which of several headings stands for the priors, if one does."""
    headed = [column for column, name in enumerate(names) if PRIOR.fullmatch(name)]
    if len(headed) > 1:
        raise InvalidInputError(
            f"{place} has priors under {names[headed[0]]!r} and {names[headed[1]]!r}. Keep one, "
            "and give amplitudes, not their squares."
        )
    return headed[0] if headed and len(names) > 1 else None


def priors_under(heading: str, column: Array, places: list[str]) -> list[float]:
    """The priors in a column, whose heading may say that they are percentages."""
    for value, place in zip(column, places):
        if value.imag or value.real < 0:
            raise InvalidInputError(f"{place} has the prior {value:g}. Write a number from 0 to 1.")
    in_percent = "%" in heading and mistakes.is_one(column.sum() / 100)
    priors: list[float] = (column.real / (100 if in_percent else 1)).tolist()
    return priors


def paired_parts(names: Sequence[str], place: str) -> list[Pair]:
    """The names that are marked as real and imaginary parts of the same thing.

    Raises:
        InvalidInputError: A part has no partner.
    """
    marked: dict[str, dict[str, list[int]]] = defaultdict(lambda: {"r": [], "i": []})
    stems = {}
    for index, name in enumerate(names):
        found = _CLEAR_PART.search(name) or _POSSIBLE_PART.search(name)
        if found:
            stems[index] = (name[: found.start()] + name[found.end() :]).strip(" _()[].")
            part = found[0].strip("_ .")[0].lower()
            marked[stems[index].lower()][part].append(index)
    pairs = [
        Pair(real, imaginary, stems[real])
        for parts in marked.values()
        for real, imaginary in zip(parts["r"], parts["i"])
    ]
    paired = {index for pair in pairs for index in pair[:2]}
    lone = [i for i in stems if i not in paired and _CLEAR_PART.search(names[i])]
    lone_imaginary = [i for parts in marked.values() for i in parts["i"] if i in lone]
    if lone_imaginary or (lone and pairs):
        raise InvalidInputError(
            f"{place} has {names[(lone_imaginary or lone)[0]]!r} without a matching real or "
            "imaginary part. Name them as re0, im0, re1, im1, or write each amplitude as 0.5+0.5j."
        )
    return pairs


def other_meaning(headings: Sequence[str]) -> str | None:
    """What headings suggest if that is not amplitudes, with the remedy."""
    bare = [re.sub(r"[\W_]", "", heading).lower() for heading in headings]
    listed = ", ".join(map(repr, headings[-3:]))
    last_letters = "".join(sorted(heading[-1:] for heading in bare[-3:]))
    if last_letters == "xyz" or (bare[-3:] == ["s1", "s2", "s3"] and bare[:-3] in ([], ["s0"])):
        return f"the headings {listed}, {_BLOCH}"
    if {"i", "q"} <= {heading.rstrip("0123456789") for heading in bare}:
        return (
            "the headings I and Q, like raw readout shots, which are no states. Sort the shots "
            "into counts under H, V, D, A, R, L. Only if they are the parts of amplitudes, head "
            "them re0, im0"
        )
    for heading in headings:
        for pattern, meaning in _OTHER_MEANINGS.items():
            if pattern.search(heading):
                return f"the heading {heading!r}, {meaning}"
    return None


def names_states(key: str) -> bool:
    """Whether it is a usual name for amplitudes or density matrices."""
    return bool(_STATES.fullmatch(key))


def unknown(headings: Sequence[str], may_be_bloch: bool) -> list[str]:
    """The headings that are no usual names of amplitudes, or would suit a Bloch vector as well."""
    if may_be_bloch and re.fullmatch(r"(?i)([bd-z])_?1 \1_?2 \1_?3|u v w", " ".join(headings)):
        return list(headings)
    return [heading for heading in headings if not _AMPLITUDE.fullmatch(heading)]


def basis_order(headings: Sequence[str]) -> list[int] | None:
    """The place of each basis state, if the headings number them, as |01> or a2 do."""
    parts = [_INDEXED.fullmatch(heading) for heading in headings]
    matches = [found for found in parts if found]
    if len(matches) < len(parts) or len({(found[1], found[3]) for found in matches}) != 1:
        return None
    digits = [found[2] for found in matches]
    for base in (2, 10):
        if base == 2 and not set("".join(digits)) <= {"0", "1"}:
            continue
        indices = [int(text, base) for text in digits]
        first = min(indices)
        if first in (0, 1) and sorted(indices) == list(range(first, first + len(indices))):
            return sorted(range(len(indices)), key=indices.__getitem__)
    return None
