"""What a run of the real circuit showed."""

from __future__ import annotations

from dataclasses import dataclass

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.execution.counting import Tally
from qiskit_optdetect.execution.statistics import estimate, interval
from qiskit_optdetect.reporting import summaries


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """Counts from running a measurement circuit, beside what was predicted. Immutable.

    Example:
        >>> run = OptimalDiscrimination(["0", "+"]).solve().verify(shots=1000, seed=1)
        >>> run.consistent, run.counts.sum(axis=1).tolist()
        (True, [1000, 1000])
    """

    _tally: Tally

    @property
    def counts(self) -> Array:
        """How often each outcome occurred, as state by outcome."""
        return read_only(self._tally.counts)

    @property
    def shots(self) -> int:
        """How often each state was sent; the least, if a table has unequal rows."""
        return self._tally.shots

    @property
    def success_rate(self) -> float:
        """The observed success probability: Σ p_i times the share of state i's shots that won."""
        return estimate(self._tally.weights("success"), self._tally.observed)

    @property
    def error_rate(self) -> float:
        """The observed probability of a wrong answer, weighted in the same way."""
        return estimate(self._tally.weights("error"), self._tally.observed)

    @property
    def inconclusive_rate(self) -> float:
        """The observed probability of "don't know"; 0 if the strategy has no such outcome."""
        return estimate(self._tally.weights("inconclusive"), self._tally.observed)

    @property
    def job_ids(self) -> tuple[str, ...]:
        """The jobs that the counts came from; empty if `analyze` got only their results."""
        return tuple(self._tally.job_ids)

    @property
    def confidence_interval(self) -> tuple[float, float]:
        """A 95% interval for the success probability."""
        return interval(self._tally.weights("success"), self._tally.counts)

    @property
    def ideal(self) -> float:
        """The circuit's success probability without noise."""
        return estimate(self._tally.weights("success"), self._tally.prediction.ideal)

    @property
    def noisy(self) -> float | None:
        """The success probability under the backend's noise model; None if there is none.

        For a circuit from `tune`, it is what was measured then.
        """
        noisy = self._tally.prediction.noisy
        return None if noisy is None else estimate(self._tally.weights("success"), noisy)

    @property
    def predicted(self) -> float:
        """What the run should show: `noisy` if there is a noise model, else `ideal`."""
        return estimate(self._tally.weights("success"), self._tally.expected)

    @property
    def objective_value(self) -> float:
        """The strategy's own figure of merit, as observed."""
        return estimate(self._tally.solved.scoring.merit_weights(), self._tally.observed)

    @property
    def objective_interval(self) -> tuple[float, float]:
        """A 95% interval for `objective_value`."""
        return interval(self._tally.solved.scoring.merit_weights(), self._tally.counts)

    @property
    def predicted_objective(self) -> float:
        """What `objective_value` should be, with noise as in `predicted`."""
        return estimate(self._tally.solved.scoring.merit_weights(), self._tally.expected)

    @property
    def p_value(self) -> float:
        """The chance of a table of counts this far from the prediction, if that is right."""
        return self._tally.p_value

    @property
    def consistent(self) -> bool:
        """Whether `p_value` is at least 0.001."""
        return self.p_value >= tolerances.SIGNIFICANCE

    def __repr__(self) -> str:
        return summaries.of_run(self._tally).text()

    def _repr_html_(self) -> str:
        return summaries.of_run(self._tally).html()
