"""What a strategy supplies: weights on the confusion matrix, and where operators may lie."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Literal

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks.labels import Headings, matched, order_of, unless_counting
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint, Objective
from qiskit_optdetect.strategies.parties import Parties
from qiskit_optdetect.strategies.subspaces import Kernels, MostConfident

Kind = Literal["success", "error", "inconclusive"]


class Form(Enum):
    """The kinds of problem that have a method of their own. `Scoring.form` recognises them."""

    #: One objective and nothing else: minimum error, or a problem that reduces to it.
    UNCONSTRAINED = auto()
    MINIMAX = auto()
    FIXED_INCONCLUSIVE = auto()
    ERROR_MARGIN = auto()
    NEYMAN_PEARSON = auto()
    #: Any mix of objectives, constraints and supports.
    GENERAL = auto()
    #: The operators must also lie in further cones, as with `ppt`.
    CONIC = auto()
    #: Minimum error for two distant parties, with a one-way protocol or a symmetric extension.
    TWO_PARTIES = auto()


@dataclass(frozen=True, eq=False)
class Scoring(Objective):
    """A strategy's data for one ensemble. See `SDP` for gains, constraints and supports."""

    gains: Gains
    #: The name of each conclusive outcome.
    outcomes: tuple[str, ...]
    #: Whether a last outcome means "don't know".
    inconclusive: bool = False
    #: States by outcomes: which count as a success. None if outcome i is right for state i.
    correct: Array | None = None
    constraints: tuple[Constraint, ...] = ()
    supports: Kernels | MostConfident | None = None
    cones: tuple[Cone, ...] = ()
    #: The name of `objective_value`, where that is not the success probability.
    name: str | None = None
    #: Whether the user chose the gains. If so, we cannot know what a further answer would gain.
    has_users_gains: bool = False
    #: Whether states with the same label share one outcome.
    has_families: bool = False
    #: -1 if the gains are negated costs.
    sign: int = 1
    #: The gains of `objective_value`, if that is not what is optimised.
    reported_gains: Gains | None = None
    #: Why the best measurement may never give an answer, for the warning in that case.
    why_inconclusive: str = ""
    #: Who holds which subsystems, if the operators must be more than PPT.
    parties: Parties | None = None

    @cached_property
    def form(self) -> Form:
        """What kind of problem this is. It follows from the weights, whatever the strategy."""
        if self.parties is not None:
            return Form.TWO_PARTIES
        if self.cones:
            return Form.CONIC
        if self.supports is not None or len(self.constraints) > 1:
            return Form.GENERAL
        if len(self.gains) > 1:
            is_each_success = np.array_equal(self.gains.table, np.eye(self.num_outcomes))
            is_minimax = is_each_success and not self.constraints
            return Form.MINIMAX if is_minimax else Form.GENERAL
        if self.constraints:
            return _form_under_one_constraint(self.gains.table, self.constraints[0])
        return Form.UNCONSTRAINED

    def with_zeros_as_supports(self, rank_tol: float | None) -> "Scoring":
        """State each constraint that forbids entries of P as a support instead.

        A bound of 0 has no finite multiplier, so the solvers could only approach it.
        """
        forbidding = [each for each in self.constraints if each.forbids]
        if not forbidding or isinstance(self.supports, MostConfident):
            return self
        masks = [each.weights > 0 for each in forbidding]
        if self.supports is not None:
            masks.append(self.supports.forbidden)
        others = tuple(each for each in self.constraints if not each.forbids)
        return replace(self, constraints=others, supports=Kernels(np.any(masks, axis=0), rank_tol))

    @property
    def is_linear(self) -> bool:
        """Whether the strategy's only conditions are linear constraints with bounds above 0.

        Only then can a circuit that differs from the optimal POVM still meet them.
        """
        return self.supports is None and not self.cones and self.parties is None

    def promises(self, priors: Array) -> list[Constraint]:
        """The constraints as the user wrote them, with any forbidden answers as a bound of 0."""
        promises = [each.as_written for each in self.constraints]
        if isinstance(self.supports, Kernels):
            weights = priors[:, None] * self.supports.forbidden
            are_errors = np.array_equal(weights, self.weights("error", priors))
            name = "error probability" if are_errors else "probability of a forbidden answer"
            promises.append(Constraint(weights, 0, exact=True, name=name))
        return promises

    @property
    def is_one_way(self) -> bool:
        """Whether the answer is a protocol from a search, which is not proved to be the best."""
        return self.parties is not None and self.parties.is_one_way

    @property
    def is_undecided(self) -> Array:
        """For each state, whether all answers gain the same, so that none of them is the right one.

        If any state is so, the probabilities of success and error mean nothing. It may be empty.
        """
        if self.correct is None or len(self.outcomes) == 1:
            return np.zeros(0, bool)
        return np.asarray(self.correct[:, : len(self.outcomes)].all(axis=1))

    def outcome_labels(self) -> tuple[str, ...]:
        return (*self.outcomes, "inconclusive") if self.inconclusive else self.outcomes

    def outcomes_of(self, labels: tuple[str, ...]) -> Array:
        """For each element of a user's POVM, given its label, the outcome that it stands for.

        The POVM may have one element too many if that element is labelled "inconclusive". It then
        stands for this problem's own inconclusive outcome, or else for a further outcome after all
        others.
        """
        wanted = self.outcome_labels()
        names = [label.casefold() for label in labels]
        if len(labels) == len(wanted) + 1 and "inconclusive" in names:
            if self.has_users_gains and not self.inconclusive:
                raise InvalidInputError(
                    "The POVM has an inconclusive outcome, but this strategy does not say what "
                    f"that adds to the {self.name}. Give its table a last column for it."
                )
            extra = len(names) - 1 - names[::-1].index("inconclusive")
            others = self.outcomes_of(labels[:extra] + labels[extra + 1 :])
            return np.insert(others, extra, len(self.outcomes))
        if len(labels) not in (len(self.outcomes), len(wanted)):
            raise InvalidInputError(
                f"The POVM has {len(labels)} outcomes, but this problem has {len(wanted)}. Pass "
                "one element for each, in their order. An element may be 0, and a further one may "
                'be labelled "inconclusive".'
            )
        order = order_of(unless_counting(labels), wanted[: len(labels)], "The POVM")
        return np.arange(len(labels)) if order is None else np.argsort(order)

    def weights(self, kind: Kind, priors: Array) -> Array:
        """The weights on the confusion matrix that give the probability of that kind of answer."""
        shape = len(priors), len(self.outcome_labels())
        right = np.eye(*shape) if self.correct is None else self.correct * 1.0
        inconclusive = np.arange(shape[1]) >= len(self.outcomes)
        shares = {"success": right, "error": 1 - right - inconclusive, "inconclusive": inconclusive}
        weights: Array = priors[:, None] * shares[kind]
        return weights

    def confidences(self, priors: Array, confusion: Array) -> Array:
        """For each conclusive outcome, the probability that it is right; NaN if it never occurs."""
        right = (self.weights("success", priors) * confusion).sum(axis=0)
        occurs = priors @ confusion
        ratios: Array = right / np.where(occurs > tolerances.NEVER, occurs, np.nan)
        return ratios[: len(self.outcomes)]

    def objective(self, confusion: Array) -> float:
        """The strategy's own objective, for that confusion matrix."""
        return float(self.objective_gains.values(confusion).min())

    @cached_property
    def objective_gains(self) -> Gains:
        gains = self.reported_gains or self.gains
        return gains if self.sign == 1 else Gains(-gains.table)


def _form_under_one_constraint(gains: Array, constraint: Constraint) -> Form:
    """The special form that those `gains` and that `constraint` have exactly, if any."""
    weights, count = constraint.weights, len(gains)
    if constraint.bound <= 0 or (constraint.exact and constraint.bound >= 1):
        return Form.GENERAL
    if np.array_equal(gains, np.diag([0, 1])) and np.array_equal(weights, np.eye(2, k=1)):
        return Form.GENERAL if constraint.exact else Form.NEYMAN_PEARSON

    priors = gains.diagonal()
    are_priors = priors.min() >= 0 and abs(priors.sum() - 1) <= tolerances.NORMALISED
    if gains.shape != (count, count + 1) or not are_priors:
        return Form.GENERAL
    right, inconclusive = np.eye(count, count + 1), np.arange(count + 1) == count
    form, counted = Form.ERROR_MARGIN, 1 - right - inconclusive
    if constraint.exact:
        form, counted = Form.FIXED_INCONCLUSIVE, 1.0 * inconclusive
    pairs = (gains, right), (weights, counted)
    is_special = all(np.array_equal(table, priors[:, None] * mask) for table, mask in pairs)
    return form if is_special else Form.GENERAL


class Weights(tuple[tuple[float, ...], ...]):
    """A frozen matrix of states by outcomes that remembers the headings of a pandas table."""

    headings = Headings()

    @classmethod
    def of(cls, values: Array, given: object) -> "Weights":
        """The checked `values` of what was `given`."""
        weights = cls(map(tuple, values.astype(float).tolist()))
        weights.headings = given.headings if isinstance(given, cls) else Headings.of(given)
        return weights

    @classmethod
    def named(cls, values: Array, columns: tuple[str, ...] | None) -> "Weights":
        """Weights whose rows are in the order of the states, and whose columns may have names."""
        weights = cls.of(values, None)
        weights.headings = Headings(None, columns)
        return weights


def in_label_order(
    weights: object, labels: tuple[str, ...], name: str, outcomes: tuple[str, ...] | None = None
) -> Array:
    """`Weights` with their rows in that order, and columns that are named after states too.

    If the `outcomes` have names of their own, the columns follow those.
    """
    values = np.array(weights)
    has_inconclusive = values.shape[1] == len(labels) + 1
    headings = getattr(weights, "headings", Headings())
    columns = labels
    if has_inconclusive and headings.columns:
        others = [name for name in headings.columns if name not in labels]
        columns = (*labels, others[-1]) if others else labels
    return matched(values, headings, labels, outcomes or columns, name)


class Strategy(ABC):
    """The type of every criterion, for annotations. For one of your own, use `Custom`.

    Example:
        >>> from qiskit_optdetect.strategies import Minimax
        >>> isinstance(Minimax(), Strategy)
        True
    """

    def _parameters(self) -> dict[str, object]:
        """The criterion's arguments. `extension` is left out if it is 1, as older files have it."""
        return {name: x for name, x in vars(self).items() if (name, x) != ("extension", 1)}

    def _as_plain(self) -> Plain:
        """The criterion's name and arguments, as values that JSON can hold."""
        return {"strategy": type(self).__name__, **json.loads(json.dumps(self._parameters()))}

    def _matched(self, labels: tuple[str, ...]) -> "Strategy":
        """Put any table of this criterion that names the states into the order of `labels`."""
        return self

    def _for_solving(self, source: Source) -> Scoring:
        """The criterion for `source`, in the way that solvers and certificates need it."""
        return self._scoring(source).with_zeros_as_supports(source.rank_tol)

    @abstractmethod
    def _scoring(self, source: Source) -> Scoring:
        """Check that the criterion makes sense for `source`, and state it."""
