"""The one semidefinite program (SDP) behind every strategy, and its dual.

With the confusion matrix P[i, j] = Tr(ρ_i Π_j), the primal problem is to maximise the least of the
objectives ⟨gains[a], P⟩ over POVMs Π. It may demand ⟨weights_c, P⟩ ≤ bound_c (or =), that each
Π_j lies inside its support, and that its partial transpose Π_j^Γ is positive.

The dual has a mixture μ of the objectives, a multiplier λ_c for each constraint, an operator X,
and a witness Q_j ≥ 0 for each partial transpose. Let C_j = Σ_i (μ·gains − λ·weights)[i, j] ρ_i. If
X ≥ C_j + Q_j^Γ on each support, no POVM beats Tr X + λ·bounds. If the problem has no interior,
the dual point also proves on which face it lives, and is feasible only there.

See "Other criteria" in docs/explanation/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import (
    Array,
    dagger,
    hermitian_part,
    hidden_by_rounding,
    positive_part,
    root_rows,
    row_weights,
    unit_rows,
)
from qiskit_optdetect.solvers.implied_zeros import implied_zeros, within_kernels
from qiskit_optdetect.solvers.normalisation import Normalisation
from qiskit_optdetect.solvers.ppt_face import PPTFace
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint, Objective, Prices
from qiskit_optdetect.strategies.scoring import Form, Scoring

INFEASIBLE = (
    "No measurement meets all of this strategy's constraints: they are infeasible for these "
    "states. Loosen a bound, or allow an inconclusive outcome."
)


@dataclass(frozen=True, eq=False)
class Face:
    """Where the POVMs of a problem without an interior lie. By default, that is everywhere."""

    #: The entries of P that the constraints force to 0. See `implied_zeros`.
    zeros: Array = field(default_factory=lambda: np.zeros(0, bool))
    #: For `ppt` with supports: each outcome's exposers and interior operator. See `ppt_face`.
    exposers: Array = field(default_factory=lambda: np.zeros(0))
    interiors: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def is_proper(self) -> bool:
        """Whether it leaves anything out."""
        return bool(self.zeros.any() or self.exposers.any())


@dataclass(frozen=True, eq=False)
class Dual:
    """A point of the dual problem. If it is feasible, it proves an upper bound."""

    #: X.
    operator: Array
    #: μ and λ.
    prices: Prices = field(default_factory=Prices)
    #: The Q_j. Only a problem with `ppt` has them.
    witnesses: Array = field(default_factory=lambda: np.zeros(0))
    #: The part of the problem on which this point is feasible.
    face: Face = field(default_factory=Face)

    def hidden_by_rounding(self, objective: Objective) -> float:
        """What the bound may be too low by, if huge entries of this point cancel."""
        # The slack of a tiny bound is computed in a basis that takes out its stiffness.
        multipliers = self.prices.multipliers / (1 + objective.stiffness)
        parts = self.operator, np.abs(multipliers).sum(), self.witnesses
        return hidden_by_rounding(len(self.operator), parts, objective.scale)


@dataclass(frozen=True, eq=False)
class SDP(Objective):
    """The data of the problem, in coordinates on the span of the states."""

    states: Factors
    gains: Gains
    form: Form = Form.UNCONSTRAINED
    constraints: tuple[Constraint, ...] = ()
    #: For each outcome, orthonormal rows that span its support.
    supports: list[Array] | None = None
    cones: tuple[Cone, ...] = ()
    #: For channels, the "states" are Choi matrices, and the operators sum to a comb.
    normalisation: Normalisation = field(default_factory=Normalisation)
    #: With `ppt`, where each operator and its partial transpose lie. `on_face` sets them.
    faces: tuple[PPTFace, ...] = ()

    @classmethod
    def of_blocks(
        cls, scoring: Scoring, parts: list[Factors], has_full_rank: Array | None
    ) -> list["SDP"]:
        """The problem in each block, whose supports can depend on the others. See `Blocks`."""
        supports = [] if scoring.supports is None else scoring.supports(parts, has_full_rank)
        shared = scoring.gains, scoring.form, scoring.constraints
        pairs = zip_longest(parts, supports)
        return [cls(states, *shared, each, scoring.cones) for states, each in pairs]

    def on_face(self, face: Face) -> "SDP":
        if face.zeros.any():
            supports = within_kernels(self.states, self.all_supports(), face.zeros)
            return replace(self, supports=supports)
        if not self.cones:
            return self
        supports = self.all_supports()
        interiors = face.interiors if face.interiors.size else [dagger(s) @ s for s in supports]
        exposers = face.exposers if face.exposers.size else np.zeros_like(interiors)
        parts = zip(supports, exposers, interiors, strict=True)
        faces = tuple(PPTFace.of(self.cones[0], *part) for part in parts)
        narrowed = None if self.supports is None else [each.support for each in faces]
        return replace(self, supports=narrowed, faces=faces)

    def standardised(self) -> tuple["SDP", Array]:
        """The problem with gains that run from 0 to 1, and the shifts that this took."""
        if self.gains.diagonal is not None:
            return self, np.zeros(len(self.states))
        offsets = self.gains.table.min(axis=1) * (not self.gains.is_worst_case)
        table = (self.gains.table - offsets[:, None]) / self.scale
        return replace(self, gains=Gains(table, self.gains.is_worst_case)), offsets

    def destandardised(self, dual: Dual, offsets: Array) -> Dual:
        """A dual point of the `standardised` problem, as one of this."""
        operator = self.scale * dual.operator
        if offsets.any():
            operator = operator + self.operators(offsets[:, None])[0]
        prices = Prices(dual.prices.mixture, self.scale * dual.prices.multipliers)
        return Dual(operator, prices, self.scale * dual.witnesses, dual.face)

    @property
    def num_objective_rows(self) -> int:
        """Several objectives become the constraints t ≤ objective, and t is maximised."""
        return len(self.gains) if len(self.gains) > 1 else 0

    def number_columns(self) -> Array:
        """How a slack for each inequality, and then any t, enter those rows and the constraints."""
        count = self.num_objective_rows
        has_slack = [True] * count + [not constraint.exact for constraint in self.constraints]
        columns = np.eye(len(has_slack))[:, np.flatnonzero(has_slack)]
        return np.column_stack([columns, np.arange(len(columns)) < count]) if count else columns

    # Operators

    def all_supports(self) -> list[Array]:
        """The supports, also where they are the whole span."""
        return self.supports or [np.eye(self.states.dim)] * self.num_outcomes

    @property
    def has_only_supports(self) -> bool:
        return self.form is Form.GENERAL and self.supports is not None and not self.couples_blocks

    def supports_on(self, basis: Array) -> list[Array] | None:
        """The part of each support in the span of the rows `basis`, which has to split it."""
        parts = [support @ dagger(basis) for support in self.supports or []]
        return [unit_rows(root_rows(dagger(part) @ part, 0.5)) for part in parts] or None

    def image_supports(self) -> list[Array]:
        """The subspace that holds each of the `images`."""
        whole = [np.eye(self.states.dim)] * (len(self.cones) * self.num_outcomes)
        return [face.transposed_support for face in self.faces] or whole

    @cached_property
    def outcome_bases(self) -> list[Array]:
        """For each outcome, the rows T of a basis of its support in which its slack is well scaled.

        A constraint with a tiny bound has a huge multiplier, which makes the slack huge in the
        nearly forbidden directions. T shrinks those directions, so that all entries are of order 1.
        """
        if not self.stiffness.any():
            return self.all_supports()
        penalties = np.tensordot(self.stiffness, [each.weights for each in self.constraints], 1)
        outcome_bases = []
        for column, support in zip(penalties.T, self.all_supports()):
            rows = self.states.scaled(column).rows @ dagger(support)
            _, values, right = np.linalg.svd(rows, full_matrices=len(rows) < len(support))
            lengths = np.hypot(1, np.pad(values, (0, len(right) - len(values))))
            outcome_bases.append(right @ support / lengths[:, None])
        return outcome_bases

    def operator_in_basis(self, weights: Array, basis: Array) -> Array:
        """T (Σ_i weights[i] ρ_i) T†, from the factors, which keeps its small entries accurate."""
        weights = weights[self.states.owners]
        rows = self.states.rows[weights != 0] @ dagger(basis)
        operator: Array = (dagger(rows) * weights[weights != 0]) @ rows
        return operator

    @cached_property
    def _densities(self) -> Array:
        return self.states.dense()

    def operators(self, weights: Array) -> Array:
        """Σ_i weights[i, j] ρ_i for each outcome j."""
        return np.tensordot(weights.T, self._densities, axes=1)

    def images(self, operators: Array) -> Array:
        """The partial transpose of each operator in a stack. The result is empty without `ppt`."""
        images = [cone.image(operators) for cone in self.cones]
        return np.reshape(images, (-1, *operators.shape[1:]))

    def pulled_back(self, images: Array) -> Array | float:
        """The adjoint of `images`. It is 0 without `ppt`."""
        parts = np.split(images, len(self.cones) or 1)
        return sum((cone.image(part) for cone, part in zip(self.cones, parts)), 0.0)

    # The primal problem

    def value(self, povm: Factors) -> float:
        if self.gains.diagonal is not None:
            return float(self.gains.diagonal @ self.states.paired_overlaps(povm))
        return self.value_of(self.states.overlaps(povm))

    def feasible_value(self, povm: Factors) -> float:
        """A value that the optimum is sure to reach: that of `povm`, once it is exactly PPT."""
        value = self.value(povm)
        return min(value, self.value(self.mended(povm))) if self.faces else value

    def mended(self, povm: Factors) -> Factors:
        """An exact POVM near `povm`, also exactly PPT, whose last outcome takes all that is left.

        That outcome has to be free of supports. The others shrink until they leave room for it.
        """
        operators = povm.dense()[:-1]
        if self.faces:
            operators = np.array([face.allowed_near(op) for face, op in zip(self.faces, operators)])
        total = operators.sum(axis=0) + np.zeros((1, povm.dim, povm.dim))
        room = max(1.0, np.linalg.eigvalsh([*total, *self.images(total)]).max())
        exact = [*operators / room, np.eye(povm.dim) - total[0] / room]
        blocks = []
        for operator, support in zip(exact, self.all_supports()):
            blocks.append(root_rows(support @ operator @ dagger(support), tolerances.TIE) @ support)
        return Factors.from_blocks(blocks)

    def operator_fault(self, povm: Factors) -> str | None:
        """The first condition on the operators themselves that `povm` breaks, if any."""
        if povm.fault() or len(povm) != self.num_outcomes or povm.dim != self.states.dim:
            return "there is not one operator for each outcome"
        if not povm.is_complete:
            return "the operators do not sum to the identity"
        for support, block in zip(self.supports or [], povm.blocks()):
            outside = block - block @ dagger(support) @ support
            if row_weights(outside).sum() > tolerances.SPECTRUM:
                return "an operator leaves the subspace that it is allowed"
        for cone in self.cones:
            violation = cone.violation(povm.dense())
            if violation > tolerances.PPT:
                return f"{cone.name} has the eigenvalue {-violation:.2g}"
        return None

    # The dual problem

    def bound(self, dual: Dual, errors: Array | None = None) -> float:
        """The bound that a feasible `dual` proves, for states within `errors` in trace norm."""
        limits = [constraint.bound for constraint in self.constraints]
        bound = self.normalisation.bound(dual.operator) + float(dual.prices.multipliers @ limits)
        if errors is None or not errors.any():
            return bound
        return bound + self._cost_of_errors(dual, errors)

    def is_disproved_by(self, bound: float, *duals: Dual) -> bool:
        """Whether the `bound` from `duals` is too low for any POVM, also after their rounding."""
        bound += sum(dual.hidden_by_rounding(self) for dual in duals)
        return bound < self.gains.least_value - tolerances.GAP * self.scale - self.rounding

    def _cost_of_errors(self, dual: Dual, errors: Array) -> float:
        """How much higher the optimum can be for states that are `errors` away in trace norm."""
        if self.gains.diagonal is not None:
            return float(self.gains.diagonal @ errors)
        # An upper bound on probabilities can have a huge multiplier, so it gets a sharper estimate.
        # A state's amplitudes move by half its error, and so does the root of any probability.
        cost, multipliers = 0.0, dual.prices.multipliers.copy()
        for index in np.flatnonzero(multipliers > tolerances.ROUNDING):
            constraint = self.constraints[index]
            if constraint.is_ceiling:
                moved = np.sqrt(np.abs(constraint.weights).max(axis=1) @ errors**2) / 2
                growth = moved * (2 * np.sqrt(abs(constraint.bound)) + moved)
                cost += multipliers[index] * (growth + constraint.bound * errors.max())
                multipliers[index] = 0
        others = self.lagrangian(Prices(dual.prices.mixture, multipliers))
        return float(cost + np.abs(others).max(axis=1) @ errors)

    def infeasibility(self, dual: Dual) -> float:
        """The most negative eigenvalue of any slack X − C_j − Q_j^Γ on its support, as a size."""
        operators = np.broadcast_to(dual.operator, (self.num_outcomes, *dual.operator.shape))
        operators = operators - self.pulled_back(dual.witnesses)
        lowest = 0.0
        gains = self.lagrangian(dual.prices)
        for basis, operator, weights in zip(self.outcome_bases, operators, gains.T):
            slack = basis @ operator @ dagger(basis) - self.operator_in_basis(weights, basis)
            lowest = float(np.linalg.eigvalsh(slack).min(initial=lowest))
        return -lowest

    def repaired(self, dual: Dual) -> Dual:
        """A feasible point near `dual`."""
        mixture = np.maximum(dual.prices.mixture, 0)
        floors = [-np.inf if constraint.exact else 0 for constraint in self.constraints]
        mixture = mixture / max(mixture.sum(), tolerances.NEVER)
        prices = Prices(mixture, np.maximum(dual.prices.multipliers, floors))
        witnesses = self._positive_witnesses(dual)
        dual = Dual(hermitian_part(dual.operator), prices, witnesses, dual.face)
        shift = self.infeasibility(dual)
        operator = dual.operator + shift * np.eye(self.states.dim)
        prices = Prices(mixture, prices.multipliers + shift * self.stiffness)
        return replace(dual, operator=operator, prices=prices)

    def miss(self, dual: Dual) -> float:
        """How far `dual` is from feasible. For minimum error, only the factors are needed."""
        if self.form is not Form.UNCONSTRAINED or self.gains.diagonal is None:
            return self.infeasibility(dual)
        lifted = dual.operator + tolerances.SPECTRUM * np.eye(self.states.dim)
        if np.linalg.eigvalsh(lifted)[0] <= 0:
            return np.inf
        multiple = least_multiples(self.states.scaled(self.gains.diagonal), lifted).max()
        return float(max(0, multiple - 1) * lifted.trace().real)

    def allowed_miss(self, dual: Dual) -> float:
        """The rounding to allow in the dual constraints, which grows with the multipliers."""
        multipliers = float(np.abs(dual.prices.multipliers).sum()) / self.scale
        return self.rounding * max(1, tolerances.MULTIPLIER_SHARE * multipliers)

    def has_right_signs(self, dual: Dual) -> bool:
        """Whether μ is a distribution, and the Q_j and inequalities' λ positive."""
        mixture = dual.prices.mixture
        if mixture.min() < 0 or abs(mixture.sum() - 1) > tolerances.ROUNDING:
            return False
        pairs = zip(dual.prices.multipliers, self.constraints, strict=True)
        if any(multiplier < -self.rounding and not each.exact for multiplier, each in pairs):
            return False
        if not self.cones:
            return True
        rounding = self.rounding + tolerances.TIE * self.states.dim * np.abs(dual.witnesses).max()
        return bool(np.abs(dual.witnesses - self._positive_witnesses(dual)).max() <= rounding)

    def _positive_witnesses(self, dual: Dual) -> Array:
        """The nearest Q_j that are positive where the images lie. The rest of them is free."""
        witnesses = []
        for witness, rows in zip(dual.witnesses, self.image_supports(), strict=True):
            witness = hermitian_part(witness)
            lacking = positive_part(-rows @ witness @ dagger(rows))
            witnesses.append(witness + dagger(rows) @ lacking @ rows)
        return np.array(witnesses)


def dual_fault(blocks: Sequence[SDP], duals: Sequence[Dual]) -> str | None:
    """Why `duals`, which share all but X, prove no bound for those `blocks`; None if they do."""
    first, face = blocks[0], duals[0].face
    if face.zeros.any():
        parts = [(sdp.states, sdp.all_supports()) for sdp in blocks]
        if (face.zeros > implied_zeros(parts, first.constraints)).any():
            return "the constraints do not imply the zeros that the dual point assumes"
    # The bound is computed from the first block's prices, so those must serve in every block.
    duals = [replace(duals[0], operator=dual.operator) for dual in duals]
    pairs = [(sdp.on_face(face), dual) for sdp, dual in zip(blocks, duals, strict=True)]
    allowed = first.allowed_miss(duals[0])
    if not pairs[0][0].has_right_signs(duals[0]):
        return "the dual point is infeasible: a multiplier has the wrong sign or size"
    if any(np.abs(dual.operator - dagger(dual.operator)).max() > 2 * allowed for dual in duals):
        return "the dual point is infeasible: it is not Hermitian"
    if not sum(sdp.miss(dual) for sdp, dual in pairs) <= allowed:
        return "the dual point is infeasible"
    return None


def least_multiples(factors: Factors, operator: Array) -> Array:
    """For each C_i in `factors`, the least t with t·`operator` ≥ C_i."""
    values, vectors = np.linalg.eigh(operator)
    whitened = factors.rows @ (vectors / np.sqrt(np.maximum(values, tolerances.NEVER)))
    multiples = np.zeros(len(factors))
    for group in factors.groups:
        stack = whitened[group]
        multiples[factors.owners[group[:, 0]]] = np.linalg.eigvalsh(stack @ dagger(stack))[:, -1]
    return multiples
