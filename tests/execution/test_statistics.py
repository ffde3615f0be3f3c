"""Each of the three tests sees a fault that the other two miss."""

import numpy as np
import pytest

from qiskit_optdetect import InvalidInputError
from qiskit_optdetect.execution import statistics
from tests.reference import solve


def p_value(counts, predicted):
    return statistics.p_value(
        np.array(counts), np.array(predicted), np.eye(len(counts)) / len(counts)
    )


def test_a_small_loss_in_every_state_is_seen():
    """Each row is off by one standard deviation, which is ordinary for the table as a whole."""
    predicted = np.eye(30) * 0.5 + np.roll(np.eye(30), 1, axis=1) * 0.5
    counts = (np.eye(30) * 190 + np.roll(np.eye(30), 1, axis=1) * 210).astype(int)
    assert p_value(counts, predicted) < 1e-6


def test_errors_that_go_to_the_wrong_answer_are_seen():
    predicted = np.full((3, 3), 0.2) + 0.4 * np.eye(3)
    assert p_value([[600, 300, 100], [200, 600, 200], [200, 200, 600]], predicted) < 1e-6


def test_a_rare_outcome_that_is_too_common_or_too_rare_is_seen():
    assert p_value([[9990, 10], [0, 10000]], [[1 - 1e-5, 1e-5], [0, 1]]) < 1e-6
    assert p_value([[10000, 0], [0, 10000]], [[1 - 9.9e-4, 9.9e-4], [0, 1]]) < 1e-3


def test_several_tests_share_the_level():
    """A fair coin at two standard deviations is seen by two tests, each with p = 0.0455."""
    found = statistics.p_value(
        np.array([[5100, 4900]]), np.array([[0.5, 0.5]]), np.array([[1.0, 0]])
    )
    assert found == pytest.approx(2 * 0.0455, abs=1e-4)


@pytest.mark.parametrize("shots", [10**6, 10**9, 10**14])
def test_a_perfect_table_is_consistent_at_any_size(shots):
    result = solve(["0", "1"])
    assert result.analyze([[shots, 0], [0, shots]]).consistent
    assert not result.analyze([[shots, shots // 10**5], [0, shots]]).consistent


def test_a_table_beyond_whole_numbers_is_refused():
    with pytest.raises(InvalidInputError, match="raw counts"):
        solve(["0", "1"]).analyze([[1e30, 0], [0, 1e30]])
