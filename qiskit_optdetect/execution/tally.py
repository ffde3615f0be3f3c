"""The record of a run: its counts, its prediction, and all that gives them their meaning.

It holds no states and no POVM, so it can be saved and opened without the result.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.execution import statistics
from qiskit_optdetect.strategies.scoring import Kind, Scoring


class Prediction(NamedTuple):
    """The confusion matrices that a run should show."""

    ideal: Array
    #: Under the noise model, if there is one.
    noisy: Array | None = None
    #: Whether there is noise that `noisy` could not be computed for.
    is_noise_unpredicted: bool = False
    #: If they are no exact sums: from how many random draws of each state they come.
    draws: int | None = None
    #: Words for the printed verdict that say which noise was assumed. None in older metadata.
    assumption: str | None = None
    #: If `noisy` is no calculation: the earlier counts that it comes from.
    earlier_counts: Array | None = None
    #: For states that are estimates: the verdict of `estimates.p_value`, which needs their counts.
    joint_p_value: float | None = None

    def stored(self) -> Plain:
        """Its entries in a pub's metadata and in a saved verification."""
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in zip(_PREDICTION_KEYS, self)
            if value is not None or key == "noisy"
        }

    @classmethod
    def restored(cls, entries: Plain) -> "Prediction":
        values = [entries.get(key) for key in _PREDICTION_KEYS]
        fields: Plain = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in zip(cls._fields, values)
            if value is not None
        }
        return cls(**fields)


_PREDICTION_KEYS = "ideal", "noisy", "unpredicted", *Prediction._fields[3:]


@dataclass(frozen=True, eq=False)
class Tally:
    """Counts by state and outcome, beside their prediction."""

    counts: Array
    prediction: Prediction
    labels: tuple[str, ...]
    priors: Array
    scoring: Scoring
    #: The strategy's name and parameters, as plain values.
    strategy: Plain
    #: What each row stands for: a "state" or a "channel".
    item: str = "state"
    #: Where it ran. None for counts from a lab, and for pubs from older releases.
    backend: str | None = None
    layout: tuple[int, ...] | None = None
    job_ids: tuple[str, ...] = ()

    @property
    def shots(self) -> int:
        """How often each state was sent, at least."""
        return int(self.counts.sum(axis=1).min())

    @property
    def observed(self) -> Array:
        observed: Array = self.counts / self.counts.sum(axis=1, keepdims=True)
        return observed

    @property
    def expected(self) -> Array:
        """The confusion matrix that the counts should show."""
        return self.prediction.ideal if self.prediction.noisy is None else self.prediction.noisy

    @cached_property
    def p_value(self) -> float:
        """The chance of counts at least this far from the `expected` ones."""
        if self.prediction.joint_p_value is not None:
            return float(self.prediction.joint_p_value)
        counts, earlier = self.counts, self.prediction.earlier_counts
        if earlier is not None:
            return statistics.two_sample_p_value(counts, earlier, self.weights("success")[0])
        if self.prediction.draws is not None:
            # The prediction's own scatter adds to that of the shots, as if they were fewer.
            counts = np.rint(counts / (1 + counts.sum(axis=1).max() / self.prediction.draws))
        return statistics.p_value(counts.astype(int), self.expected, self.weights("success")[0])

    @property
    def is_consistent(self) -> bool:
        return self.p_value >= tolerances.SIGNIFICANCE

    def weights(self, kind: Kind, state: int | None = None) -> Array:
        """The weights of one kind of answer, for `statistics`: overall, or for one state."""
        priors = self.priors if state is None else np.eye(1, len(self.priors), state)[0]
        return self.scoring.weights(kind, priors)[None]

    def columns(self) -> dict[str, Array]:
        """The confusion matrices to show side by side."""
        prediction = self.prediction
        if prediction.noisy is not None:
            name = "with noise" if prediction.earlier_counts is None else "when tuned"
            return {"ideal": prediction.ideal, name: prediction.noisy, "observed": self.observed}
        name = "ideal" if prediction.is_noise_unpredicted else "predicted"
        return {name: prediction.ideal, "observed": self.observed}
