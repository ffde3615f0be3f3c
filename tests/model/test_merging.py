"""Samples with the same label, merged into classes."""

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, random_statevector

from qiskit_optdetect import (
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
)
from tests.reference import solve
from tests.wide_states import products


def test_labelled_samples_become_classes():
    samples = [random_statevector(4, seed=seed) for seed in range(6)]
    labels, priors = list("babbab"), np.arange(1, 7) / 21
    with pytest.warns(OptDetectWarning, match=r"only 2 different labels.*merged\(\)"):
        solve(samples, labels=labels)
    ensemble = Ensemble(samples, priors, labels=labels)
    classes = ensemble.merged()
    assert (classes.labels, classes.priors.tolist()) == (("b", "a"), pytest.approx([2 / 3, 1 / 3]))
    assert classes["a"] == (2 * DensityMatrix(samples[1]) + 5 * DensityMatrix(samples[4])) / 7
    povm = solve(classes).povm
    np.testing.assert_allclose(povm.probabilities(ensemble), [*map(povm.probabilities, samples)])


@pytest.mark.slow
def test_wide_samples_merge_too(tmp_path):
    samples = Ensemble(products(20, 4), labels=["a", "b", "a", "b"])
    solve(samples.merged()).save(tmp_path / "saved")
    result = DiscriminationResult.load(tmp_path / "saved")
    rows = result.povm.probabilities(samples)
    np.testing.assert_allclose((rows[:2] + rows[2:]) / 2, result.confusion_matrix, atol=1e-10)
    assert result.verify(500, circuit=result.to_circuit("analytic"), seed=1).consistent


def test_merged_copies_are_mixtures_of_copies():
    single = Ensemble([[1, 0.1j], [1, 0.2], [1, -0.1]], labels=["a", "b", "a"], normalize=True)
    written, stand_ins = (solve(single.copies(count).merged()) for count in (10, 11))
    assert (
        written.success_probability
        < stand_ins.success_probability
        < written.success_probability + 0.03
    )
    with pytest.raises(InvalidInputError, match="only by its overlaps"):
        solve(stand_ins.ensemble.copies(2)).to_circuit()
