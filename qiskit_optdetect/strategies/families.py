"""The criterion for states that are known only to lie in some family."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_optdetect.core.limits import real_number, require_memory
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import MemberLimits
from qiskit_optdetect.strategies.scoring import Scoring, Strategy


@dataclass(frozen=True)
class WorstCase(Strategy):
    """Maximise min_i P(family of i | i), the success of the member that does worst.

    States with the same label form a family, and each label is one outcome. The promise covers the
    listed members and their mixtures, and no other state. The priors do not change the measurement.
    `result.least_favorable_priors` has a weight for each member, which is 0 unless the member is
    among the hardest.

    Args:
        max_error: The largest probability of a wrong answer that any member may have. It adds a
            last, inconclusive outcome.
        false_alarm: For two families: the largest probability with which any member of the first
            may be taken for the second. The worst detection in the second is then maximised.

    Raises:
        InvalidInputError: A bound is not between 0 and 1, both are given, there is only one label,
            or `false_alarm` is given for more than two.

    Example:
        >>> from qiskit_optdetect import Ensemble
        >>> from qiskit_optdetect.strategies import WorstCase
        >>> drifting = Ensemble(["0", "+", "1"], labels=["low", "low", "high"])
        >>> round(OptimalDiscrimination(drifting, strategy=WorstCase()).solve().objective_value, 6)
        0.853553
    """

    max_error: float | None = None
    false_alarm: float | None = None

    def __post_init__(self) -> None:
        for name, bound in self._parameters().items():
            if bound is not None:
                object.__setattr__(self, name, real_number(bound, name, 0, 1))
        if self.max_error is not None and self.false_alarm is not None:
            raise InvalidInputError("WorstCase has both max_error and false_alarm. Pass only one.")

    def _scoring(self, source: Source) -> Scoring:
        numbers: dict[str, int] = {}
        family = np.array([numbers.setdefault(label, len(numbers)) for label in source.labels])
        self._require_families(list(numbers))
        inconclusive = self.max_error is not None
        size = 64 * len(source) * (len(numbers) + 1)
        require_memory(size, f"A table for {len(numbers)} families", "Use fewer labels.")
        answers = np.eye(len(numbers), len(numbers) + inconclusive)
        right = answers[family]
        scoring = Scoring(
            Gains(right, is_worst_case=True),
            tuple(numbers),
            inconclusive,
            correct=right > 0,
            name="worst member's success",
            has_families=True,
            why_inconclusive="the members of one family span those of the others, so any answer "
            "risks an error. Allow a max_error above 0.",
        )
        if self.max_error is not None:
            wrong = answers.sum(axis=0) - answers
            limits = MemberLimits(wrong, family, self.max_error, "worst member's error probability")
            return replace(scoring, constraints=limits)
        if self.false_alarm is not None:
            limits = MemberLimits(
                answers[1:], family, self.false_alarm, "worst member's false alarms"
            )
            detections = Gains(right * [0, 1], is_worst_case=True)
            return replace(
                scoring, gains=detections, constraints=limits, name="worst member's detection"
            )
        return scoring

    def _require_families(self, names: list[str]) -> None:
        if len(names) < 2:
            raise InvalidInputError(
                f"All states have the label {names[0]!r}, so there is nothing to tell apart. Give "
                "each family its own label."
            )
        if self.false_alarm is not None and len(names) > 2:
            raise InvalidInputError(
                f"false_alarm tests one family against another, but there are {len(names)} labels. "
                "Give the members of each hypothesis the same label."
            )
