"""Writing to pipes and to private files."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from qiskit_optdetect import InvalidInputError
from tests.reference import solve

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.mark.slow
@POSIX
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, result = tmp_path / "pipe", solve(["0", "+"])
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_bytes)
        result.save(pipe)
    assert received.result().startswith(b"PK")
    with pytest.raises(InvalidInputError, match="start its reader"):
        result.save(pipe)
    assert pipe.is_fifo()


@POSIX
def test_a_private_file_is_never_exposed(tmp_path, monkeypatch):
    path, modes = tmp_path / "private", []
    path.touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(os.fstat(descriptor).st_mode))
    solve(["0", "+"]).save(path)
    assert [stat.S_IMODE(mode) for mode in (*modes, path.stat().st_mode)] == [0o600] * 2
