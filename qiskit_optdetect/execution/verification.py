"""What a run of the real circuit showed."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from typing import Literal, cast, get_args, overload

import numpy as np

from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import statistics
from qiskit_optdetect.execution.statistics import estimate
from qiskit_optdetect.execution.tally import Tally
from qiskit_optdetect.reporting import stored_runs, summaries
from qiskit_optdetect.reporting.tables import Summarised, Summary
from qiskit_optdetect.strategies.scoring import Kind

_FIGURES = (
    *("layout", "job_ids", "shots", "counts", "p_value", "consistent"),
    *("success_rate", "confidence_interval", "error_rate", "inconclusive_rate"),
    *("objective_value", "objective_interval"),
    *("ideal", "noisy", "predicted", "predicted_objective", "predicted_confusion_matrix"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Summarised):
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
        return self._tally.job_ids

    @property
    def confidence_interval(self) -> tuple[float, float]:
        """A 95% interval for the success probability."""
        return self.interval("success")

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
        """The strategy's own objective, as observed."""
        return estimate(self._tally.scoring.objective_gains.stack, self._tally.observed)

    @property
    def objective_interval(self) -> tuple[float, float]:
        """A 95% interval for `objective_value`."""
        return self.interval("objective")

    @property
    def predicted_objective(self) -> float:
        """What `objective_value` should be, with noise as in `predicted`."""
        return estimate(self._tally.scoring.objective_gains.stack, self._tally.expected)

    @property
    def p_value(self) -> float:
        """The chance of a table of counts this far from the prediction, if that is right."""
        return self._tally.p_value

    @property
    def consistent(self) -> bool:
        """Whether `p_value` is at least 0.001."""
        return self._tally.is_consistent

    @property
    def layout(self) -> tuple[int, ...] | None:
        """The device's qubit for each qubit of the circuit; None for counts from a lab."""
        return self._tally.layout

    @property
    def predicted_confusion_matrix(self) -> Array:
        """The P(j|i) that the counts were held to, with noise as in `predicted`."""
        return read_only(self._tally.expected)

    @property
    def confidences(self) -> Array:
        """For each conclusive outcome, how often it was right; NaN if it never occurred."""
        return read_only(self._tally.scoring.confidences(self._tally.priors, self._tally.observed))

    @overload
    def interval(self, name: Kind | Literal["objective"]) -> tuple[float, float]: ...

    @overload
    def interval(self, name: Literal["confidences"]) -> Array: ...

    def interval(self, name: str) -> tuple[float, float] | Array:
        """The 95% interval for an observed figure, as its lower and its upper end.

        Args:
            name: "success", "error", "inconclusive" or "objective". For "confidences" the result
                is an array with a row for each conclusive outcome.

        Raises:
            InvalidInputError: There is no such figure.

        Example:
            >>> run = OptimalDiscrimination(["0", "+"]).solve().analyze([[850, 150], [140, 860]])
            >>> [round(end, 2) for end in run.interval("error")]
            [0.13, 0.16]
        """
        tally, counts = self._tally, self._tally.counts
        if name == "objective":
            return statistics.interval(tally.scoring.objective_gains.stack, counts)
        if name in get_args(Kind):
            return statistics.interval(tally.weights(cast(Kind, name)), counts)
        if name != "confidences":
            raise InvalidInputError(
                f"name is {name!r}. Use 'success', 'error', 'inconclusive', 'objective' or "
                "'confidences'."
            )
        is_right = tally.scoring.weights("success", np.ones(len(counts)))
        intervals = []
        for outcome in range(len(tally.scoring.outcomes)):
            given = counts[:, outcome]
            table = np.column_stack([given, counts.sum(axis=1) - given])
            intervals.append(statistics.ratio_interval(is_right[:, outcome], tally.priors, table))
        return read_only(np.array(intervals))

    def to_dict(self) -> Plain:
        """The whole record as plain values, for JSON and pandas.

        The keys are the attributes' names, and also give the strategy, the labels, the backend,
        each interval and each predicted figure. A confidence that is NaN becomes None.

        Example:
            >>> OptimalDiscrimination(["0", "1"]).solve().verify(100).to_dict()["error_rate"]
            0.0
        """
        tally = self._tally
        record = {
            **tally.strategy,
            "labels": tally.labels,
            "outcome_labels": tally.scoring.outcome_labels(),
            "priors": tally.priors,
            "backend": tally.backend,
            **{name: getattr(self, name) for name in _FIGURES},
            "confidences": [None if np.isnan(each) else each for each in self.confidences.tolist()],
            "confidences_interval": self.interval("confidences"),
            "ideal_confusion_matrix": tally.prediction.ideal,
            "assumption": tally.prediction.assumption,
        }
        for kind in get_args(Kind)[1:]:
            record[f"{kind}_interval"] = self.interval(kind)
            record[f"predicted_{kind}"] = estimate(tally.weights(kind), tally.expected)
        plain: Plain = json.loads(json.dumps(record, default=np.ndarray.tolist))
        return plain

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the record to a JSON file that every later release can read without the result.

        Args:
            path: The name of the file. No suffix is added.

        Raises:
            InvalidInputError: The file cannot be written. One that was there stays whole.

        Example:
            >>> OptimalDiscrimination(["0", "+"]).solve().verify(shots=100).save("run.json")
        """
        stored_runs.save(path, self._tally)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Verification:
        """Read what `save` wrote.

        Args:
            path: The name of a file that `save` wrote.

        Raises:
            InvalidInputError: The file is missing, foreign, damaged or from a newer release.

        Example:
            >>> OptimalDiscrimination(["0", "+"]).solve().verify(shots=100).save("run.json")
            >>> Verification.load("run.json").shots
            100
        """
        return cls(stored_runs.load(path))

    def _summary(self) -> Summary:
        return summaries.of_run(self._tally)
