"""Strategies by the words that the command and `strategy=` take."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import loading
from qiskit_optdetect.strategies import criteria
from qiskit_optdetect.strategies.families import WorstCase
from qiskit_optdetect.strategies.scoring import Strategy

_TAKE_PPT: dict[str, Callable[..., Strategy]] = {
    "minimum-error": criteria.MinimumError,
    "unambiguous": criteria.Unambiguous,
    "exclusion": criteria.Exclusion,
    "unambiguous-exclusion": partial(criteria.Exclusion, unambiguous=True),
}
FORMS: dict[str, Callable[..., Strategy]] = {
    **_TAKE_PPT,
    "maximum-confidence": criteria.MaximumConfidence,
    "minimax": criteria.Minimax,
    "fixed-inconclusive:RATE": lambda text: criteria.FixedInconclusive(float(text)),
    "error-margin:ERROR": lambda text: criteria.ErrorMargin(float(text)),
    "neyman-pearson:FALSE_ALARM": lambda text: criteria.NeymanPearson(float(text)),
    "worst-case": WorstCase,
    "worst-case:ERROR": lambda text: WorstCase(max_error=float(text)),
    "worst-case-detection:FALSE_ALARM": lambda text: WorstCase(false_alarm=float(text)),
    "one-way-locc:SUBSYSTEM,...": lambda text: criteria.OneWayLOCC([*map(int, text.split(","))]),
    "bayes-cost:FILE": criteria.BayesCost,
}


def as_strategy(given: object, labels: tuple[str, ...]) -> Strategy:
    """A `strategy=` argument, with any table in the order of `labels`."""
    if given is None:
        return criteria.MinimumError()
    if isinstance(given, str):
        given = named(given, labels)
    if not isinstance(given, Strategy):
        raise InvalidInputError(
            f"strategy is {given!r}. Pass an instance of a class in qiskit_optdetect.strategies, "
            "such as Unambiguous(), or its name, such as 'unambiguous'."
        )
    return given._matched(labels)


def named(
    text: str, labels: tuple[str, ...], ppt: Sequence[int] | None = None, source: str = "strategy"
) -> Strategy:
    """The strategy that a name such as "error-margin:0.05" stands for."""
    name, colon, parameter = text.partition(":")
    name = name.lower().replace("_", "-")
    form = next((form for form in FORMS if form.partition(":")[:2] == (name, colon)), None)
    if form is None:
        word = name.split(" ")[0]
        needed = next((each for each in FORMS if each.startswith(f"{word}:")), None)
        if needed and not colon:
            raise InvalidInputError(
                f"{source} is {text!r}, with no colon. Write it as {needed}, without a space."
            )
        raise InvalidInputError(f"{source} is {text!r}. Use one of {', '.join(FORMS)}.")
    if ppt is not None and form not in _TAKE_PPT:
        raise InvalidInputError(f"--ppt does not go with {name}. Use {', '.join(_TAKE_PPT)}.")
    if name == "bayes-cost":
        return FORMS[form](loading.costs_in(Path(parameter), labels))
    keywords = {} if ppt is None else {"ppt": ppt}
    try:
        return FORMS[form](parameter) if colon else FORMS[form](**keywords)
    except InvalidInputError:
        raise
    except ValueError as error:
        raise InvalidInputError(
            f"{source} is {text!r}. Write it as {form}, with a number."
        ) from error
