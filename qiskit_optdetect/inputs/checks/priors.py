"""Check priors."""

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.labels import in_order
from qiskit_optdetect.inputs.checks.repairs import Repairs
from qiskit_optdetect.inputs.conversion import as_reals


def checked_priors(
    priors: object,
    labels: tuple[str, ...],
    normalize: bool | None,
    repairs: Repairs,
    item: str = "state",
) -> Array:
    """A probability for each label.

    Args:
        normalize: Whether any sum is rescaled to 1. None where the user has no such option.
    """
    given = as_reals(in_order(priors, labels), "priors")
    if given.shape != (len(labels),):
        raise InvalidInputError(
            f"priors has shape {given.shape}, but there are {len(labels)} {item}s. "
            f"Pass a flat list with one prior for each {item}."
        )
    if given.min() < 0:
        index = int(given.argmin())
        raise InvalidInputError(
            f"priors[{index}] is negative ({given[index]:g}). Pass priors of at least 0."
        )
    values = given.astype(float)
    total = values.sum()
    if total == 0:
        raise InvalidInputError(f"priors are all zero. Give at least one {item} a positive prior.")
    if not normalize:
        action = "Divide them by that" if normalize is None else "Pass normalize=True"
        remedy = f"{action} if they are counts or weights."
        if mistakes.is_one(values @ values):
            remedy = f"Their squares sum to 1: if they are amplitudes, pass those. {remedy}"
        repairs.note(abs(total - 1), given, f"priors sum to {total:.6g}", remedy)
    normalised: Array = values / total
    return normalised
