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
DOP = re.compile(r"(?i)(dop|degree of polari[sz]ation)\b")
BACKGROUND = re.compile(r"(?i)dark|background|accidental|\bbg\b")
UNIT = re.compile(r"(?i)units?")
_TIME = re.compile(
    r"(?i)(\w+[ _])?(time|duration|exposure|integration|dwell|shots)([ _]\w{1,2})?"
    r"|t_\w{1,2}|(?-i:t[HVDARL]{1,2})"
)
_UNCERTAINTY = (
    r"err(ors?)?|std\.?( ?(dev|err)\w*\.?)?|stde?v|sd|sem|unc(ertainty|ertainties)?|±|\+/-|σ|sigma"
)
_ASIDE = re.compile(
    r"(?i)(standard (deviation|error)|variance|(grand |row )?totals?( counts)?|sum|average|avg"
    r"|mean|median|(dark|background|accidental)[ _](counts?|rate)|background|bg|accidentals"
    r"|timestamp|date|run|purit(y|ies)|dop|fidelit(y|ies)|temp(erature)?|wavelength"
    r"|[hq]wp\d?([ _]angle)?|notes?|comments?|remarks?|units?):?"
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
# These say that the numbers are angles, populations, entries of a matrix or the like.
_NO_AMPLITUDE = re.compile(
    r"(?i)bloch|stokes|(?<![a-z])(theta|θ|phase|angle|arg|azimuth|ellipticity|mag(nitude)?|abs"
    r"|mod(ulus)?|deg(rees?)?|rad(ians?)?|counts?|intensity|power|pop(ulation)?|time"
    rf"|{_UNCERTAINTY})(?![a-z])|^(phi|φ)$|^p[ _(]?[01hv]+\)?$|\|.*\|\s*(\^|\*\*)?[2²]"
    r"|^(rho|ρ)[ _\[(]*\w,? ?\w\W*$"
)


class Pair(NamedTuple):
    """Where the real and the imaginary part of one quantity stand."""

    real: int
    imaginary: int
    #: Its name without the mark of the part.
    stem: str


def is_aside(name: str, others: Sequence[str]) -> bool:
    """Whether a name is that of a total, an uncertainty or the like, and not that of a state."""
    plain, unit = without_unit(name)
    is_uncertainty = any(re.fullmatch(f"(?i)({_UNCERTAINTY}):?", each) for each in (plain, unit))
    if _ASIDE.fullmatch(plain) or is_time(name) or is_uncertainty:
        return True
    rest = re.sub(rf"(?i:^({_UNCERTAINTY})|({_UNCERTAINTY})$)|^[dΔδ]", "", name)
    names = {each.strip(" _.()") for other in others for each in (other, without_unit(other)[0])}
    return rest != name and rest.strip(" _.()") in names - {""} and not name[1:].isdigit()


def is_time(name: str) -> bool:
    """Whether it may be a counting time, by its name or by its unit."""
    plain, unit = without_unit(name)
    return bool(_TIME.fullmatch(plain) or re.fullmatch("[mµμun]?s(ec)?|min", unit))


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
    """The names that are marked as real and imaginary parts of the same thing."""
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


def deny_amplitudes(headings: Sequence[str]) -> bool:
    """Whether the headings suggest other numbers than amplitudes."""
    bare = [re.sub(r"[\W_]", "", heading).lower() for heading in headings]
    last_letters = "".join(sorted(heading[-1:] for heading in bare[-3:]))
    is_vector = last_letters == "xyz" or bare in (["s1", "s2", "s3"], ["s0", "s1", "s2", "s3"])
    are_shots = {"i", "q"} <= {heading.rstrip("0123456789") for heading in bare}
    return is_vector or are_shots or any(map(_NO_AMPLITUDE.search, headings))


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
