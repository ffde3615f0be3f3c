"""What a run of the real circuit showed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_optdetect import tables, tolerances
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.execution import statistics
from qiskit_optdetect.linalg import Array, read_only
from qiskit_optdetect.strategies.goal import Goal


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """Counts from running a measurement circuit, beside what was predicted. Immutable.

    Example:
        >>> run = OptimalDiscrimination(["0", "+"]).solve().verify(shots=1000, seed=1)
        >>> run.consistent, run.counts.sum(axis=1).tolist()
        (True, [1000, 1000])
    """

    _ensemble: Ensemble
    _goal: Goal
    _counts: Array
    _ideal: Array
    _noisy: Array | None

    @property
    def counts(self) -> Array:
        """How often each outcome occurred, as state by outcome."""
        return read_only(self._counts)

    @property
    def shots(self) -> int:
        """How often each state was sent."""
        return int(self._counts[0].sum())

    @property
    def success_rate(self) -> float:
        """The observed success probability: Σ p_i times the share of state i's shots that won."""
        return statistics.estimate(self._success, self._counts / self.shots)

    @property
    def confidence_interval(self) -> tuple[float, float]:
        """A 95% interval for the success probability."""
        return statistics.interval(self._success, self._counts)

    @property
    def ideal(self) -> float:
        """The circuit's success probability without noise."""
        return statistics.estimate(self._success, self._ideal)

    @property
    def noisy(self) -> float | None:
        """Its success probability under the backend's noise model; None if there is none."""
        return None if self._noisy is None else statistics.estimate(self._success, self._noisy)

    @property
    def predicted(self) -> float:
        """What the run should show: `noisy` if there is a noise model, else `ideal`."""
        return statistics.estimate(self._success, self._expected)

    @property
    def objective_value(self) -> float:
        """The strategy's own figure of merit, as observed."""
        return statistics.estimate(self._goal.merit_weights(), self._counts / self.shots)

    @property
    def objective_interval(self) -> tuple[float, float]:
        """A 95% interval for it."""
        return statistics.interval(self._goal.merit_weights(), self._counts)

    @property
    def predicted_objective(self) -> float:
        """Its prediction, with noise as in `predicted`."""
        return statistics.estimate(self._goal.merit_weights(), self._expected)

    @cached_property
    def p_value(self) -> float:
        """The chance of a table of counts this far from the prediction, if that is right."""
        return statistics.p_value(self._counts, self._expected, self._success[0])

    @property
    def consistent(self) -> bool:
        """Whether `p_value` is at least 0.001."""
        return self.p_value >= tolerances.SIGNIFICANCE

    @property
    def _success(self) -> Array:
        return self._goal.success_weights(self._ensemble.priors)[None]

    @property
    def _expected(self) -> Array:
        return self._ideal if self._noisy is None else self._noisy

    def __repr__(self) -> str:
        return tables.as_text(*self._tables())

    def _repr_html_(self) -> str:
        return tables.as_html(*self._tables())

    def _columns(self) -> dict[str, Array]:
        """The confusion matrices to show side by side."""
        predictions = {"predicted": self._ideal}
        if self._noisy is not None:
            predictions = {"ideal": self._ideal, "with noise": self._noisy}
        return {**predictions, "observed": self._counts / self.shots}

    def _state_weights(self, state: int) -> Array:
        """The weights of one state's success."""
        weights = np.zeros((1, *self._counts.shape))
        weights[0, state] = self._goal.success_weights(np.ones(len(self._counts)))[state]
        return weights

    def _tables(self) -> tuple[str, list[tables.Table]]:
        figures = [("success probability", self._success)]
        if self._goal.name is not None:
            figures.append((self._goal.name, self._goal.merit_weights()))
        if self._goal.inconclusive:
            last = np.eye(self._counts.shape[1])[-1]
            figures.append(("inconclusive", np.outer(self._ensemble.priors, last)[None]))
        overall, labels = len(figures), self._ensemble.labels
        for state, label in enumerate(labels[: tables.MAX_ROWS]):
            figures.append((f"success for {label}", self._state_weights(state)))

        columns = self._columns()
        table: tables.Table = [["", *columns, "95% interval"]]
        for name, weights in figures:
            values = (f"{statistics.estimate(weights, matrix):.4f}" for matrix in columns.values())
            low, high = statistics.interval(weights, self._counts)
            table.append([name, *values, f"{low:.4f} to {high:.4f}"])
        verdict = "consistent" if self.consistent else "NOT consistent"
        basis = "the prediction" if self._noisy is None else "the noise model"
        title = (
            f"{self.shots:,} shots for each state: {verdict} with {basis} (p = {self.p_value:.2g})"
        )
        return title, [tables.shortened(table, overall + len(labels))]
