"""Both sides of each limit in docs/reference/limits.md that is cheap to try."""

from pathlib import Path

import numpy as np
import pytest
from qiskit.quantum_info import Kraus, random_quantum_channel, random_unitary
from qiskit_aer.noise import amplitude_damping_error

from qiskit_optdetect import (
    ChannelDiscrimination,
    Ensemble,
    InvalidInputError,
    OptimalDiscrimination,
    library,
)
from qiskit_optdetect.strategies import OneWayLOCC

PAGE = (Path(__file__).parent.parent / "docs/reference/limits.md").read_text(encoding="utf-8")
DECAYS = [amplitude_damping_error(0.1), amplitude_damping_error(0.3)]
BLOCH = [(0, 0, 0.9), (0.2, 0, 0.8), (0, 0.3, 0.3)]


def solve(states):
    return OptimalDiscrimination(states).solve()


def noisy(num_qubits):
    return [random_quantum_channel(2**num_qubits, rank=3, seed=seed) for seed in (1, 2)]


def with_two_kraus_operators(num_qubits):
    unitaries = [random_unitary(2**num_qubits, seed=seed).data / np.sqrt(2) for seed in range(4)]
    return [Kraus(unitaries[:2]), Kraus(unitaries[2:])]


def minimax_for_uses(uses):
    return ChannelDiscrimination(DECAYS, uses=uses, strategy="minimax")


def one_way(count):
    states = library.random_ensemble(count, 4, seed=1)
    return OptimalDiscrimination(states, strategy=OneWayLOCC([0]))


def counts_in_z(num_qubits):
    return Ensemble.from_counts({"a": {"Z" * num_qubits: {"0" * num_qubits: 10}}})


def mixed_copies(num_states, count):
    labels = ["a", "a", "b"][:num_states]
    return Ensemble.from_bloch(BLOCH[:num_states], labels=labels).copies(count)


# The page's words, the limit, and a call that only checks the size.
QUICK_ON_BOTH_SIDES = [
    ("10 qubits", 10, lambda n: ChannelDiscrimination(["I", "T"], uses=n)),
    ("5 uses", 5, lambda n: ChannelDiscrimination(DECAYS, uses=n)),
    ("side by side | 4 qubits", 4, minimax_for_uses),
    ("10,000 uses", 10_000, lambda n: ChannelDiscrimination(["I", "T"], uses=n, adaptive=True)),
    ("3 uses of a qubit", 3, lambda n: ChannelDiscrimination(noisy(1), uses=n, adaptive=True)),
    ("64 states", 64, one_way),
]
# Here the work at the limit takes long, so only the refusal is tried.
REFUSED = [
    ("may have 10,000 qubits", lambda: solve(Ensemble(["0", "+"]).copies(10_001)).to_circuit()),
    ("Over 10,000 are refused", lambda: mixed_copies(2, 10_001)),
    ("13 copies of two states", lambda: mixed_copies(2, 14).merged()),
    ("12 of three", lambda: mixed_copies(3, 13).merged()),
    ("tomography | 5 qubits", lambda: counts_in_z(6)),
    ("k up to 16", lambda: library.random_ensemble(17, 17, seed=1).accessible_information()),
    ("200 million in all", lambda: solve(["0", "+"]).verify(100_000_001)),
]


@pytest.mark.parametrize(
    ("words", "limit", "make"), QUICK_ON_BOTH_SIDES, ids=[row[0] for row in QUICK_ON_BOTH_SIDES]
)
def test_the_limit_is_accepted_and_one_more_is_not(words, limit, make):
    assert words in PAGE
    make(limit)
    with pytest.raises(InvalidInputError, match=r"too large|limit|up to 64"):
        make(limit + 1)


@pytest.mark.parametrize(("words", "call"), REFUSED, ids=[row[0] for row in REFUSED])
def test_beyond_the_limit_is_refused(words, call):
    assert words in PAGE
    with pytest.raises(InvalidInputError, match=r"limit|So many"):
        call()


def test_pure_copies_have_no_limit_even_when_merged():
    assert "Copies of pure states | Any number" in PAGE
    states = Ensemble(["0", "+", "1"], labels=["a", "a", "b"]).copies(10**6).merged()
    assert solve(states).success_probability == pytest.approx(1)


def test_few_kraus_operators_allow_eight_qubits():
    assert "About 8 qubits" in PAGE
    assert "2 channels" in repr(ChannelDiscrimination(with_two_kraus_operators(8)))
