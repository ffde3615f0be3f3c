"""`NeymanPearson`, and `Minimax` for two states: Helstrom's formula, and a search for one number.

Both maximise Tr(ρ_1 Q) over 0 ≤ Q ≤ 1 with Tr(N Q) ≤ b. For `NeymanPearson` N is ρ_0. For `Minimax`
it is the mean state with b = 1/2, which makes the two successes equal.

For a multiplier λ, the best Q projects on the positive part of ρ_1 − λN. Its *cost* Tr(N Q) falls
as λ grows: smoothly as the eigenvectors turn, and by a jump where an eigenvalue passes 0. Newton's
method on a model with both finds the λ that spends b. A direction that is tied there is shared
between the outcomes. See "Faster cases" in docs/explanation/mathematics.md.
"""

import math

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, eigh, row_weights
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Form

_MAX_STEPS = 100


def is_suitable(sdp: SDP) -> bool:
    return sdp.form is Form.NEYMAN_PEARSON or (sdp.form is Form.MINIMAX and len(sdp.states) == 2)


def solve(sdps: list[SDP], tol: float, report: Report) -> Solution:
    """The optimum for two states that may be in several blocks, which share one multiplier."""
    sdp, blocks = sdps[0], [each.states for each in sdps]
    null_rows = [block.blocks()[0] for block in blocks]
    signals = [block.dense()[1] for block in blocks]
    if sdp.form is Form.NEYMAN_PEARSON:
        limit = sdp.constraints[0].bound
        # For λ = 2/b, spending all of b costs 2, which is more than any Q can gain.
        test = _search(signals, null_rows, limit, 2 / limit, tol, report)
        prices = Prices(multipliers=np.array([test.multiplier]))
        duals = [Dual(part, prices) for part in test.positive_parts()]
        return Solution(tuple(test.povms()), tuple(duals))
    test = _search(signals, [block.rows / math.sqrt(2) for block in blocks], 0.5, 2.0, tol, report)
    prior = test.multiplier / 2
    parts = zip(test.positive_parts(), null_rows)
    prices = Prices(np.array([prior, 1 - prior]))
    duals = [Dual(part + prior * dagger(rows) @ rows, prices) for part, rows in parts]
    return Solution(tuple(test.povms()), tuple(duals))


def _search(
    signals: list[Array],
    null_rows: list[Array],
    limit: float,
    high: float,
    tol: float,
    report: Report,
) -> "_HelstromTest":
    """Find the multiplier λ at which the best Q just meets the constraint.

    Args:
        signals: ρ_1 in each block.
        null_rows: The factor of N in each block.
        limit: b.
        high: A value that λ is sure to be below.
    """
    nulls = [dagger(rows) @ rows for rows in null_rows]
    low, multiplier = tolerances.SPECTRUM, 1.0
    best = None
    last_move = np.inf
    for _ in range(_MAX_STEPS):
        differences = [signal - multiplier * null for signal, null in zip(signals, nulls)]
        test = _HelstromTest(differences, null_rows, multiplier, limit)
        report(1, test.gap)
        if best is None or test.gap < best.gap:
            best = test
        if test.gap <= tol or high <= low * (1 + tolerances.SPECTRUM):
            break
        low, high = (multiplier, high) if test.overspends else (low, multiplier)
        guess = test.next_multiplier()
        move = abs(math.log(guess / multiplier)) if low < guess < high else np.inf
        if move >= last_move:  # Newton's steps have to shrink; else the range is halved.
            guess, move = math.sqrt(low * high), np.inf
        multiplier, last_move = guess, move
    assert best is not None
    return best


class _HelstromTest:
    """The best Q for one λ, built from the eigenvectors of ρ_1 − λN.

    The eigenvectors are taken in the order of their gain for each unit of cost, until the cost is
    b.
    """

    def __init__(
        self, differences: list[Array], null_rows: list[Array], multiplier: float, limit: float
    ) -> None:
        self.multiplier, self._limit = multiplier, limit
        self._spectra = [eigh(difference) for difference in differences]
        self._null_rows = [rows @ vectors for rows, (_, vectors) in zip(null_rows, self._spectra)]
        values = np.concatenate([values for values, _ in self._spectra])
        costs = np.concatenate([row_weights(rows.T) for rows in self._null_rows])
        self._costs = costs.clip(tolerances.ERROR_FLOOR)
        #: By how much λ has to grow for each eigenvalue to reach 0.
        self._crossings = values / self._costs
        self._order = np.argsort(-self._crossings)
        spent_before = np.empty_like(self._costs)
        spent_before[self._order] = np.append(0, np.cumsum(self._costs[self._order])[:-1])
        self._shares = np.clip((limit - spent_before) / self._costs, 0, 1)
        self.overspends = bool(self._costs[values > 0].sum() > limit)
        unspent = limit - self._shares @ self._costs
        self.gap = float(values.clip(0).sum() - self._shares @ values + multiplier * unspent)

    def next_multiplier(self) -> float:
        """The λ at which the cost is b, in a model with smooth turns and with jumps."""
        slope = tolerances.ERROR_FLOOR
        for (values, _), rows in zip(self._spectra, self._null_rows):
            split = values.searchsorted(0, "right")
            couplings = dagger(rows[:, :split]) @ rows[:, split:]
            slope += 2 * (np.abs(couplings) ** 2 / (values[split:] - values[:split, None])).sum()
        # With the first n eigenvectors the cost is b at `smooth[n]`, unless a crossing comes first.
        costs = np.append(0, np.cumsum(self._costs[self._order]))
        smooth = (costs - self._limit) / slope
        crossings = np.append(np.inf, self._crossings[self._order])
        return self.multiplier + float(np.minimum(smooth, crossings).max())

    def povms(self) -> list[Factors]:
        ends = np.cumsum([len(values) for values, _ in self._spectra])
        return [
            Factors.from_blocks([dagger(vectors * np.sqrt(w))[w > 0] for w in (1 - shares, shares)])
            for (_, vectors), shares in zip(self._spectra, np.split(self._shares, ends[:-1]))
        ]

    def positive_parts(self) -> list[Array]:
        return [(vectors * values.clip(0)) @ dagger(vectors) for values, vectors in self._spectra]
