"""What all stored formats share. docs/reference/formats.md describes them."""

from dataclasses import fields
from typing import Any

from qiskit_optdetect.exceptions import InvalidInputError

Plain = dict[str, Any]
"""Values that JSON can hold."""


def require_version(found: object, newest: int, what: str) -> None:
    """Refuse a stored format that this release does not know."""
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InvalidInputError(
            f"{what} has format version {found!r}, and the newest that this release reads is "
            f"{newest}. Upgrade qiskit-optdetect."
        )


class ForgetsCaches:
    """For a dataclass whose pickle holds only its fields, as what it caches can be far larger."""

    def __getstate__(self: Any) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
