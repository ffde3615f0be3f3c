"""Make a tiny error optimal in its leading digits, which a gap of 1e-9 does not do.

For pure states, each outcome has one row. Two rows can be turned into each other without
disturbing the rest, and the best angle is Helstrom's for those two states. It is computed from
the small amplitudes themselves, so nothing is subtracted from 1. See "Tiny errors" in
docs/explanation/mathematics.md.
"""

from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, row_weights

_MAX_STATES = 2048
_MAX_WORK = 2**28  # Entries that are visited in all: a few seconds.
_MAX_ROUNDS = 5000


class _Turns(NamedTuple):
    """For each pair of outcomes, their 2 by 2 Helstrom problem [[lead, coupling], [·, −lead]]."""

    lead: Array
    coupling: Array
    #: What the best turn would gain.
    gains: Array
    #: A total gain that does not show in the error.
    negligible: float

    @classmethod
    def of(cls, amplitudes: Array) -> "_Turns":
        """The turns, from the amplitude of each outcome for each weighted state."""
        hits = amplitudes.diagonal()
        errors = np.abs(amplitudes) ** 2
        np.fill_diagonal(errors, 0)
        margins = np.abs(hits[:, None]) ** 2 - errors
        lead = (margins + margins.T) / 2
        coupling = hits[:, None] * dagger(amplitudes) - amplitudes * hits.conj()
        # The gain is the eigenvalue minus the lead, written so that nothing cancels.
        eigenvalue = np.hypot(lead, np.abs(coupling))
        is_ahead = lead > 0
        small_gains = np.abs(coupling) ** 2 / np.where(is_ahead, eigenvalue + lead, 1)
        gains = np.where(is_ahead, small_gains, eigenvalue - lead)
        np.fill_diagonal(gains, 0)
        negligible = max(tolerances.SETTLED * float(errors.sum()), tolerances.ERROR_FLOOR)
        return cls(lead, coupling, np.maximum(gains, gains.T), negligible)

    def best_pairs(self) -> tuple[Array, Array]:
        """Outcomes that are each other's best partner, and so form disjoint pairs."""
        everyone = np.arange(len(self.gains))
        partners = self.gains.argmax(axis=1)
        chosen = (partners[partners] == everyone) & (everyone < partners)
        chosen &= self.gains[everyone, partners] > self.negligible / self.gains.size
        return everyone[chosen], partners[chosen]


def refined(povm: Factors, weighted: Factors) -> Factors:
    """`povm`, turned until no pair of outcomes can lower the error for the states `weighted`."""
    if not _is_suitable(povm, weighted):
        return povm
    rows = _row_for_each_outcome(povm, weighted)
    amplitudes = rows @ dagger(weighted.rows)
    for round_number in range(min(_MAX_ROUNDS, _MAX_WORK // amplitudes.size)):
        turns = _Turns.of(amplitudes)
        if turns.gains.sum() <= turns.negligible:
            if round_number == 0:
                return povm
            break
        first, second = turns.best_pairs()
        coupling = turns.coupling[first, second][:, None]
        angles = np.arctan2(np.abs(coupling), turns.lead[first, second][:, None]) / 2
        cos = np.cos(angles)
        sin = np.sin(angles) * np.sign(np.where(coupling == 0, 1, coupling))
        for matrix in (rows, amplitudes):
            upper, lower = matrix[first], matrix[second]
            matrix[first] = cos * upper + sin * lower
            matrix[second] = cos * lower - sin.conj() * upper
    used = row_weights(rows) > tolerances.ERROR_FLOOR
    return Factors(rows[used], used.astype(int))


def is_settled(povm: Factors, weighted: Factors) -> bool:
    """Whether no rotation of two outcomes into each other could lower the error noticeably."""
    if not _is_suitable(povm, weighted):
        return False
    turns = _Turns.of(_row_for_each_outcome(povm, weighted) @ dagger(weighted.rows))
    return bool(turns.gains.sum() <= 100 * turns.negligible)


def _is_suitable(povm: Factors, weighted: Factors) -> bool:
    return weighted.is_pure and povm.ranks.max() == 1 and len(povm) <= _MAX_STATES


def _row_for_each_outcome(povm: Factors, weighted: Factors) -> Array:
    """The POVM's one row for each outcome, with zeros for an outcome that never occurs."""
    rows = np.zeros(weighted.rows.shape, np.result_type(povm.rows, weighted.rows))
    rows[povm.owners] = povm.rows
    return rows
