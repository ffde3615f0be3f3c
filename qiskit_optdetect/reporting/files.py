"""Write a file whole or not at all."""

import contextlib
import errno
import os
import stat
import time
import uuid
from pathlib import Path

from qiskit_optdetect.exceptions import InvalidInputError

_READER_PATIENCE = 2.0  # Seconds to wait for somebody to open a named pipe.


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there.

    A pipe or a device is written to instead, for it is not ours to replace.
    """
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(path)), content, old)
        else:
            with open(path, "wb", opener=_without_hanging) as stream:
                stream.write(content)
    except OSError as error:
        remedy = "Check the folder and the disk."
        if error.errno == errno.ENXIO:
            remedy = "If it is a pipe, start its reader first."
        raise InvalidInputError(
            f"Cannot write {os.fspath(path)}: {error.strerror}. {remedy}"
        ) from error


def _replace(destination: Path, content: bytes, old: os.stat_result | None) -> None:
    temporary = destination.parent / f".{uuid.uuid4().hex}.tmp"
    # The new contents are private until they have the old file's owner and permissions.
    mode = 0o666 if old is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            # This fails on Windows, and for a group that the user does not belong to.
            with contextlib.suppress(AttributeError, OSError):
                os.chown(temporary, old.st_uid, old.st_gid)
            permissions = stat.S_IMODE(old.st_mode)
            if temporary.stat().st_gid != old.st_gid:  # Another group must not inherit access.
                permissions &= ~stat.S_IRWXG
            temporary.chmod(permissions)
        os.replace(temporary, destination)
    finally:
        temporary.unlink(missing_ok=True)


def _without_hanging(path: str, flags: int) -> int:
    """Open a pipe once it has a reader, and give up if none comes."""
    deadline = time.monotonic() + _READER_PATIENCE
    non_blocking = getattr(os, "O_NONBLOCK", 0)
    while True:
        try:
            descriptor = os.open(path, flags | non_blocking)
        except OSError as error:
            if error.errno != errno.ENXIO or time.monotonic() > deadline:
                raise
            time.sleep(_READER_PATIENCE / 100)
        else:
            if non_blocking:
                os.set_blocking(descriptor, True)
            return descriptor
