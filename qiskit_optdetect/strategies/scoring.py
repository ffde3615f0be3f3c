"""What a strategy supplies: weights on the confusion matrix, and where operators may lie."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.labels import Headings, matched, order_of, unless_counting
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.objective import Constraint, Objective, full_gains
from qiskit_optdetect.strategies.parties import Parties
from qiskit_optdetect.strategies.subspaces import Kernels, MostConfident

Kind = Literal["success", "error", "inconclusive"]


class Form(Enum):
    """The kinds of problem that have a method of their own. A strategy says which it states."""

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
    #: Minimum error for two distant parties, beyond what cones can say.
    LOCAL = auto()


@dataclass(frozen=True, eq=False)
class Scoring(Objective):
    """A strategy's data for one ensemble. See `SDP` for gains, constraints and supports."""

    gains: Array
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
    #: -1 if the gains are negated costs.
    sign: int = 1
    #: The weights of `objective_value`, if they are not the gains.
    merit: Array | None = None
    #: Why the best measurement may never give an answer, for the warning in that case.
    why_inconclusive: str = ""
    #: The special form of its constraints or objectives, if they have one.
    special_form: Form | None = None
    #: Who holds which subsystems, if the operators must be more than PPT.
    parties: Parties | None = None

    @property
    def form(self) -> Form:
        """What kind of problem this is."""
        if self.special_form is not None:
            return self.special_form
        if self.parties is not None:
            return Form.LOCAL
        if self.cones:
            return Form.CONIC
        is_free = not self.constraints and self.supports is None
        return Form.UNCONSTRAINED if is_free else Form.GENERAL

    @property
    def is_one_way(self) -> bool:
        """Whether the answer is a protocol from a search, which is not proved to be the best."""
        return self.parties is not None and self.parties.is_one_way

    def outcome_labels(self) -> tuple[str, ...]:
        """The name of every outcome."""
        return (*self.outcomes, "inconclusive") if self.inconclusive else self.outcomes

    def in_order(self, povm: Factors, labels: tuple[str, ...]) -> Factors:
        """A user's `povm`, whose elements have those `labels`, in the order of these outcomes."""
        wanted = self.outcome_labels()
        if len(povm) not in (len(self.outcomes), len(wanted)):
            raise InvalidInputError(
                f"The POVM has {len(povm)} outcomes, but this problem has {len(wanted)}. Pass one "
                "element for each, in their order; an element may be 0."
            )
        blocks = povm.blocks()
        own = wanted[: len(povm)]
        order = order_of(unless_counting(labels), own, "The POVM")
        if order is not None:
            blocks = [blocks[place] for place in order]
        return Factors.from_blocks(blocks + [povm.rows[:0]] * (len(wanted) - len(own)))

    def weights(self, kind: Kind, priors: Array) -> Array:
        """The weights on the confusion matrix that give the probability of that kind of answer."""
        shape = len(priors), len(self.outcome_labels())
        right = np.eye(*shape) if self.correct is None else self.correct * 1.0
        inconclusive = np.arange(shape[1]) >= len(self.outcomes)
        shares = {"success": right, "error": 1 - right - inconclusive, "inconclusive": inconclusive}
        weights: Array = priors[:, None] * shares[kind]
        return weights

    def objective(self, confusion: Array) -> float:
        """The strategy's own figure of merit, for that confusion matrix."""
        return float(np.tensordot(self.merit_weights(), confusion).min())

    def merit_weights(self) -> Array:
        """Weights whose least product with the confusion matrix is `objective_value`."""
        return self.sign * full_gains(self.gains) if self.merit is None else self.merit[None]


class Weights(tuple[tuple[float, ...], ...]):
    """A frozen matrix of states by outcomes that remembers the headings of a pandas table."""

    headings = Headings()

    @classmethod
    def of(cls, values: Array, given: object) -> "Weights":
        """The checked `values` of what was `given`."""
        weights = cls(map(tuple, values.astype(float).tolist()))
        weights.headings = given.headings if isinstance(given, cls) else Headings.of(given)
        return weights


def in_label_order(weights: object, labels: tuple[str, ...], name: str) -> Array:
    """`Weights` with their rows, and any columns that are named after states, in that order."""
    values = np.array(weights)
    has_inconclusive = values.shape[1] == len(labels) + 1
    headings = getattr(weights, "headings", Headings())
    columns = labels
    if has_inconclusive and headings.columns:
        others = [name for name in headings.columns if name not in labels]
        columns = (*labels, others[-1]) if others else labels
    return matched(values, headings, labels, columns, name)


class Strategy(ABC):
    """The type of every criterion, for annotations. For one of your own, use `Custom`.

    Example:
        >>> from qiskit_optdetect.strategies import Minimax
        >>> isinstance(Minimax(), Strategy)
        True
    """

    def _parameters(self) -> dict[str, object]:
        """Its arguments. Stored files and fingerprints have no `extension` of 1."""
        return {name: x for name, x in vars(self).items() if (name, x) != ("extension", 1)}

    def _matched(self, labels: tuple[str, ...]) -> "Strategy":
        """Put any table of this criterion that names the states into the order of `labels`."""
        return self

    @abstractmethod
    def _scoring(self, source: Source) -> Scoring:
        """Check that the criterion makes sense for `source`, and state it."""
