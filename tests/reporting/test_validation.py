"""A file is checked in all that it holds before it opens."""

import json

import numpy as np
import pytest

from qiskit_optdetect import (
    ChannelDiscrimination,
    ChannelResult,
    DiscriminationResult,
    InvalidInputError,
    library,
)
from tests.reference import solve


def forged(result, path, changes):
    result.save(path)
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    for name, change in changes.items():
        store = arrays if name in arrays else header
        store[name] = change(store[name])
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **arrays)
    return path


@pytest.mark.parametrize(
    "changes",
    [
        {"priors": lambda p: p / 5, "dual_operator": lambda x: x / 5},
        {"priors": lambda p: p * [2.2, -0.2]},
        {"state_rows": lambda r: r * 1.1**0.5, "dual_operator": lambda x: x * 1.1},
        {"state_errors": lambda e: e - 0.1},
        {"state_errors": lambda e: e[:1]},
        {"state_noise": lambda e: e - 0.1},
        {"span_lost": lambda e: e[:1]},
        {"state_ranks": lambda r: r + 1},
        {"povm_ranks": lambda r: np.append(r, 0)},
        {"labels": lambda names: names[:1]},
        {"labels": lambda names: [1, None]},
        {"dims": lambda dims: [3]},
        {"rank_tol": lambda _: -1},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_load_validates_all_that_a_file_holds(changes, tmp_path):
    path = forged(solve(["0", "+"]), tmp_path / "a.npz", changes)
    with pytest.raises(InvalidInputError, match="damaged"):
        DiscriminationResult.load(path)


@pytest.mark.parametrize("changes", [{"copies": lambda k: k + 1}, {"copied_kets": np.flipud}])
def test_load_validates_copies(changes, tmp_path):
    result = solve(library.random_ensemble(3, 2, seed=1).copies(11))
    with pytest.raises(InvalidInputError, match="damaged"):
        DiscriminationResult.load(forged(result, tmp_path / "a.npz", changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"channel_errors": lambda e: e - 0.1, "upper_bound": lambda bound: bound - 0.1},
        {"upper_bound": lambda bound: bound - 0.1},
        {"kraus": lambda k: k * [1, 1.1]},
        {"uses": lambda _: 0},
    ],
)
def test_load_validates_channels(changes, tmp_path):
    result = ChannelDiscrimination(["I", "S"]).solve()
    with pytest.raises(InvalidInputError, match="damaged"):
        ChannelResult.load(forged(result, tmp_path / "a.npz", changes))
