"""A face narrows what a bound covers, so a proof of one that is nearly right must not count."""

from types import SimpleNamespace

import numpy as np
import pytest

from qiskit_optdetect import Ensemble
from qiskit_optdetect.solvers.implied_zeros import implied_zeros
from qiskit_optdetect.solvers.ppt_face import PPTFace
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.objective import Constraint

TRANSPOSE = Cone(np.arange(16).reshape(2, 2, 2, 2).swapaxes(0, 2).ravel())
# An outcome that never occurs for |00⟩. Then that state exposes the face, and the rest is inside.
SUPPORT, EXPOSER, INTERIOR = np.eye(4)[1:], np.diag([1.0, 0, 0, 0]), np.diag([0.0, 1, 1, 1])


def coupling(first, second):
    return np.outer(np.eye(4)[first], np.eye(4)[second]) + np.outer(
        np.eye(4)[second], np.eye(4)[first]
    )


def test_an_exact_pair_proves_its_face():
    face = PPTFace.of(TRANSPOSE, SUPPORT, EXPOSER, INTERIOR)
    np.testing.assert_allclose(face.transposed_support.T @ face.transposed_support, INTERIOR)


@pytest.mark.parametrize(
    ("support", "exposer", "interior"),
    [
        (SUPPORT, EXPOSER + 1e-10 * coupling(0, 1), INTERIOR),
        (SUPPORT, EXPOSER, np.diag([0.0, 1, 1, 1e-9])),
        (SUPPORT, EXPOSER, INTERIOR + 0.1 * coupling(1, 2)),
        (np.eye(4), EXPOSER, INTERIOR),
        (SUPPORT, EXPOSER, 0 * INTERIOR),
        (SUPPORT[:0], EXPOSER, INTERIOR),
    ],
    ids=["inexact", "barely inside", "not PPT", "nothing forbidden", "no interior", "no support"],
)
def test_any_other_pair_proves_nothing(support, exposer, interior):
    face = PPTFace.of(TRANSPOSE, support, exposer, interior)
    assert not face.is_narrowed
    assert face.support is support


def test_without_an_interior_only_allowed_operators_survive():
    face = PPTFace.of(TRANSPOSE, SUPPORT, 0 * EXPOSER, 0 * INTERIOR)
    np.testing.assert_allclose(face.allowed_near(INTERIOR), INTERIOR)
    assert not face.allowed_near(INTERIOR + 0.1 * coupling(1, 2)).any()


@pytest.mark.parametrize(
    ("weights", "bound", "is_solved", "count"),
    [
        ([[0, 1], [0, 0]], 0, True, 1),
        ([[0, 1], [0, 0]], 1e-9, True, 0),
        ([[0, 1], [-1e-9, 0]], 0, True, 0),
        ([[0, 1], [0, 0]], 0, False, 0),
    ],
    ids=["exact", "slack bound", "negative entry", "no solution"],
)
def test_zeros_follow_only_from_an_exact_combination(weights, bound, is_solved, count, monkeypatch):
    """The linear program offers the constraint itself, as it may within its own tolerance."""

    def offer(costs, **_):
        return SimpleNamespace(x=np.eye(len(costs))[0] if is_solved else None)

    monkeypatch.setattr("scipy.optimize.linprog", offer)
    blocks = [(Ensemble(["0", "+"])._source.states, [np.eye(2)] * 2)]
    assert implied_zeros(blocks, [Constraint(np.array(weights, float), bound)]).sum() == count
