"""How much memory a process may use."""

import ctypes
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from qiskit_optdetect import InvalidInputError, library
from qiskit_optdetect.core import limits

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:cpu,memory:/docker/a\n0::/", "memory/memory.limit_in_bytes"),
        ("4:memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_control_groups_limit_the_memory(groups, file, tmp_path, monkeypatch):
    for name, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{file}": str(2**30)}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    with pytest.raises(InvalidInputError, match="limit is 0.5 GiB"):
        library.random_ensemble(2, 2**24)


def test_windows_reports_its_memory(monkeypatch):
    def report(status):
        status[1] = 2**30
        return status[0] == ctypes.sizeof(status)

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    with pytest.raises(InvalidInputError, match="limit is 0.5 GiB"):
        library.random_ensemble(2, 2**24)


@pytest.mark.slow
@POSIX
def test_an_address_space_limit_is_seen():
    code = (
        "import resource, qiskit_optdetect.library as library\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n"
        "library.random_ensemble(2, 2**25)"
    )
    assert (
        "would need 4.0 GiB"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
