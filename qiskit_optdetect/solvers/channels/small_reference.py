"""The best probe with a small reference, by a local search.

For a fixed probe, the best POVM is that for the states which come out. For a fixed POVM Π, the
gain is a quadratic form in the probe, and is largest at the top eigenvector of
Σ G_ij (Φ_i ⊗ id)†(Π_j), for the gains G. Taking those two steps in turn never lowers the gain. It
can stop at a local maximum, so it runs from several starts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, thin_rows
from qiskit_optdetect.model.scheme import Scheme
from qiskit_optdetect.solvers.anderson_history import AndersonHistory
from qiskit_optdetect.solvers.blocks.solving import solve_whole
from qiskit_optdetect.solvers.channels import probes
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.request import Options
from qiskit_optdetect.solvers.solved import Solved

_RANDOM_STARTS = 10
_FIRST_ROUNDS, _LAST_ROUNDS = 12, 400  # For every start, and then for the best few.
_FINISHED_STARTS = 3
_MEMORY = 5  # Past rounds that Anderson's method combines.


class _ProbeAndDetector(NamedTuple):
    """A probe, as reference by input, and the best measurement after it."""

    probe: Array
    detector: Solved


def within_limit(unrestricted: SolvedChannels) -> SolvedChannels:
    """The best experiment found that keeps to the `reference_limit`. It keeps the bound."""
    max_qubits = unrestricted.reference_limit
    if max_qubits is None or unrestricted.scheme.reference_qubits <= max_qubits:
        return unrestricted
    search, rng = _ProbeSearch(unrestricted), np.random.default_rng(0)
    height, width = 2**max_qubits, unrestricted.scheme.probe.shape[1]
    _, values, right = np.linalg.svd(unrestricted.scheme.probe, full_matrices=False)
    starts = [values[:height, None] * right[:height]]
    starts += list(rng.normal(size=(_RANDOM_STARTS, height, 2 * width)).view(complex))
    found = [
        search.climb(search.experiment(start), _FIRST_ROUNDS)
        for start in progress.counted(starts, "searching from probe")
    ]
    found.sort(key=lambda each: -each.detector.primal_value)
    finished = [search.climb(each, _LAST_ROUNDS) for each in found[:_FINISHED_STARTS]]
    best = max(finished, key=lambda each: each.detector.primal_value)

    # The probe may have turned out to need less than the whole reference.
    thinner = search.experiment(probes.standardised(thin_rows(best.probe, tolerances.PRUNABLE)))
    if thinner.detector.primal_value < best.detector.primal_value - search.least_gain:
        thinner = search.experiment(probes.standardised(thin_rows(best.probe, tolerances.SPAN)))
    return replace(unrestricted, scheme=Scheme(thinner.probe), detector=thinner.detector)


class _ProbeSearch:
    def __init__(self, solved: SolvedChannels) -> None:
        self._solved, self._choi = solved, solved.channels.choi()
        scoring = solved.detector.scoring
        self.least_gain = tolerances.SEARCH * scoring.scale
        gains = scoring.gains.table
        # A constant for each channel changes no choice, and this one makes the form positive.
        self._gains = gains - gains.min(axis=1, keepdims=True)

    def experiment(self, probe: Array) -> _ProbeAndDetector:
        """The first step: find the best measurement for that probe."""
        probe, detector = probe / np.linalg.norm(probe), self._solved.detector
        outputs = Scheme(probe).outputs(self._solved.channels)
        options = Options(lambda steps, gap: None, tol=tolerances.SEARCH)
        return _ProbeAndDetector(
            probe, solve_whole(outputs, detector.strategy, detector.scoring, options)
        )

    def climb(self, current: _ProbeAndDetector, rounds: int) -> _ProbeAndDetector:
        """Take both steps for at most that many `rounds`, with Anderson's acceleration."""
        history = AndersonHistory(_MEMORY, 2 * current.probe.size)
        move = self._move(current)
        for _ in range(rounds):
            plain = current.probe + move.view(complex).reshape(current.probe.shape)
            longer = current.probe + history.next_move(move).view(complex).reshape(plain.shape)
            following = self.experiment(longer)
            if following.detector.primal_value < current.detector.primal_value + self.least_gain:
                history.forget()
                following = self.experiment(plain)
            if following.detector.primal_value < current.detector.primal_value + self.least_gain:
                return max(current, following, key=lambda each: each.detector.primal_value)
            next_move = self._move(following)
            history.remember(_numbers(following.probe - current.probe), next_move - move)
            current, move = following, next_move
        return current

    def _move(self, current: _ProbeAndDetector) -> Array:
        """The second step: the change that leads to the best probe for the present POVM."""
        povm: Factors = current.detector.measurement.on_subspace()
        height, width = current.probe.shape
        kraus = self._choi.rows.reshape(len(self._choi.rows), width, -1)
        pieces = povm.rows.reshape(len(povm.rows), height, -1)
        weights = self._gains[np.ix_(self._choi.owners, povm.owners)]
        which_kraus, which_piece = np.nonzero(weights)
        # The gain of a probe A is Σ |⟨A, w⟩|² over these rows w.
        rows = pieces[which_piece].conj() @ kraus[which_kraus].swapaxes(1, 2)
        rows = np.sqrt(weights[weights != 0])[:, None] * rows.reshape(len(rows), height * width)
        best = np.linalg.eigh(rows.T @ dagger(rows.T))[1][:, -1].reshape(height, width)
        return _numbers(best * np.exp(1j * np.angle(np.vdot(best, current.probe))) - current.probe)


def _numbers(matrix: Array) -> Array:
    return matrix.astype(complex).ravel().view(float)
