"""Write a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from qiskit_optdetect.exceptions import InvalidInputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    destination = Path(os.path.realpath(path))
    temporary = destination.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        try:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if destination.exists():
                shutil.copymode(destination, temporary)
            os.replace(temporary, destination)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InvalidInputError(
            f"Cannot write {os.fspath(path)}: {error.strerror}. Check the folder and the disk."
        ) from error
