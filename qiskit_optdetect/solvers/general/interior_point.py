"""A primal-dual interior-point method, with Nesterov–Todd scaling and Mehrotra's corrector.

It maximises ⟨C, B⟩ over positive blocks B with A(B) = b, and minimises b·y over the y whose slack
S = Aᵀy − C is positive. Its step count hardly depends on ties, margins or conditioning. A
`StandardForm` supplies A, and solves the linear system of a step as its structure allows.

Each step works in the *scaled* basis G, in which B = G diag(v) G† and G† S G = diag(v). The gap is
then Σ v². See "The interior-point method" in docs/explanation/mathematics.md.
"""

from typing import NamedTuple, Protocol

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, LinearSolver, dagger, hermitian_part
from qiskit_optdetect.solvers.progress import Report

_MAX_STEPS = 150
_PATIENCE = 12  # Near the end, this many steps without progress show that rounding allows no more.
# The values of `trusted_step` in `_run`. If a run fails, it is repeated with the next value.
_TRUSTED_STEPS = (0.03, 0.0, 0.3)
# In the gap, the residual of each equation is weighted by its multiplier plus this.
_LEAST_MULTIPLIER = 0.01

Stacks = list[Array]
"""Stacks of Hermitian matrices. Plain numbers are a stack of 1 by 1 matrices."""


class StandardForm(Protocol):
    """A problem in that form."""

    #: C.
    costs: Stacks
    #: b.
    bounds: Array

    def apply(self, blocks: Stacks) -> Array:
        """The left side A(B) of the equations."""

    def adjoint(self, y: Array) -> Stacks:
        """The blocks of Aᵀy. The dual's slack is Aᵀy − C."""

    def schur_solver(self, scalings: Stacks) -> LinearSolver:
        """The inverse of y ↦ A(W (Aᵀy) W), for the `scalings` W."""


class InteriorPoint(NamedTuple):
    """Factors R of the blocks B = R†R, a strictly feasible y, and how far they are from optimal."""

    roots: Stacks
    y: Array
    gap: float = np.inf


def centring(predicted_share: float, predictor_step: float) -> float:
    """Mehrotra's rule: the share of the gap to aim for, which a long predictor step lowers."""
    exponent = max(1, 3 * predictor_step**2)
    return float(max(predicted_share, 0) ** exponent)


def step_fraction(predictor_step: float) -> float:
    """How much of the way to the boundary the corrector may go."""
    return 0.9 + 0.09 * predictor_step


def follow_central_path(
    form: StandardForm, start: InteriorPoint, tol: float, report: Report, floor: float = -np.inf
) -> InteriorPoint:
    """The best point on the way to the optimum. Rounding may end the run before `tol` is reached.

    So does a bound below `floor`, which proves the problem infeasible.
    """
    ends = []
    for trusted_step in _TRUSTED_STEPS:
        end = _run(form, start, tol, report, floor, trusted_step)
        if end.gap <= max(tol, tolerances.DERAILED) or form.bounds @ end.y < floor:
            return end
        ends.append(end)
    return min(ends, key=lambda end: end.gap)


def _run(
    form: StandardForm,
    start: InteriorPoint,
    tol: float,
    report: Report,
    floor: float,
    trusted_step: float,
) -> InteriorPoint:
    """One run. A predictor that gets less far than `trusted_step` has less say in the corrector."""
    best = start
    roots, y = start.roots, start.y
    stale_steps = 0
    for _ in range(_MAX_STEPS):
        try:
            system = _ScaledSystem(form, roots, y)
            if form.bounds @ y < floor:
                return InteriorPoint(roots, y)
            misses = form.bounds - form.apply([dagger(root) @ root for root in roots])
            gap = float(system.complementarity + np.abs(misses) @ (np.abs(y) + _LEAST_MULTIPLIER))
            report(1, gap)
            stale_steps = 0 if gap < 0.9 * best.gap else stale_steps + 1
            if gap < best.gap:
                best = InteriorPoint(roots, y, gap)
            has_stalled = stale_steps > _PATIENCE and best.gap < tolerances.DERAILED
            if gap <= tol or has_stalled or not np.isfinite(gap):
                break
            # Near the end, the rounding of the linear system begins to show in the equations.
            refine = 1.1 * system.complementarity < gap < tolerances.SMALL_ERROR
            roots, change = system.step(trusted_step, refine)
            y = y + change
        except np.linalg.LinAlgError:
            break
    return best


class _Scaling:
    """The Nesterov–Todd transform G and the values v, for one stack of blocks."""

    def __init__(self, root: Array, slack: Array) -> None:
        if root.shape[1] == 1:
            if (slack.real <= 0).any():
                raise np.linalg.LinAlgError("negative slack")
            values = np.abs(root) * np.sqrt(slack.real)
            self.transform = root.conj() / np.sqrt(values)
            self.values = values[:, 0]
        else:
            product = root @ np.linalg.cholesky(slack)
            squares, vectors = np.linalg.eigh(product @ dagger(product))
            if squares.min() <= 0:
                raise np.linalg.LinAlgError("singular block")
            self.transform = dagger(root) @ (vectors * squares[:, None, :] ** -0.25)
            self.values = np.sqrt(squares)
        self.adjoint = dagger(self.transform)
        self._times = np.multiply if root.shape[1] == 1 else np.matmul
        self.identity = np.eye(self.values.shape[1])
        #: Dividing a scaled move by this makes it relative: B and S are then both the identity.
        self.units = np.sqrt(self.values[:, :, None] * self.values[:, None, :])

    def scaled_slack(self, move: Array) -> Array:
        scaled: Array = self._times(self._times(self.adjoint, move), self.transform)
        return scaled

    def unscaled_primal(self, move: Array) -> Array:
        unscaled: Array = self._times(self._times(self.transform, move), self.adjoint)
        return unscaled

    def centre(self, target: float, second_order: Array) -> Array:
        """The Z with (vZ + Zv)/2 = target − `second_order`."""
        sums = self.values[:, :, None] + self.values[:, None, :]
        centre: Array = 2 * (target * self.identity - second_order) / sums
        return centre

    def root_after(self, relative_move: Array) -> Array:
        """The factor R of B after that move."""
        if len(self.identity) == 1:
            return dagger(self.transform * np.sqrt(self.values[:, :, None] * (1 + relative_move)))
        moved = np.linalg.cholesky(self.identity + relative_move)
        return dagger((self.transform * np.sqrt(self.values)[:, None, :]) @ moved)


class _ScaledSystem:
    """The linearised optimality conditions at one point."""

    def __init__(self, form: StandardForm, roots: Stacks, y: Array) -> None:
        self.form = form
        slacks = [lifted - cost for lifted, cost in zip(form.adjoint(y), form.costs)]
        self.scalings = [_Scaling(root, slack) for root, slack in zip(roots, slacks)]
        self.complementarity = float(sum(np.vdot(s.values, s.values) for s in self.scalings))

    def step(self, trusted_step: float, refine: bool) -> tuple[Stacks, Array]:
        """New factors of B, and the change of y."""
        scalings = self.scalings
        solve = self.form.schur_solver([each.transform @ each.adjoint for each in scalings])
        centres, predictor_step = self._centres(solve, trusted_step)

        # The corrector: the scaled moves of B and S sum to the centre minus diag(v).
        change = solve(self._miss(centres))
        if refine:
            reached = [centre - move for centre, move in zip(centres, self._slack_moves(change))]
            change += solve(self._miss(reached))
        slack_moves = [move / each.units for move, each in zip(self._slack_moves(change), scalings)]
        primal_moves = [
            centre / each.units - each.identity - slack_move
            for centre, each, slack_move in zip(centres, scalings, slack_moves)
        ]
        fraction = step_fraction(predictor_step)
        primal_step = _step_to_boundary(_spectrum(primal_moves).min(), fraction)
        dual_step = _step_to_boundary(_spectrum(slack_moves).min(), fraction)
        roots = [each.root_after(primal_step * move) for each, move in zip(scalings, primal_moves)]
        return roots, dual_step * change

    def _centres(self, solve: LinearSolver, trusted_step: float) -> tuple[Stacks, float]:
        """What the corrector aims at, and how far the predictor could go."""
        scalings, gap = self.scalings, self.complementarity
        # The predictor aims at a gap of 0. Its relative moves sum to −1, so one spectrum does.
        slack_moves = self._slack_moves(solve(-self.form.bounds))
        spectrum = _spectrum([move / each.units for move, each in zip(slack_moves, scalings)])
        primal_step = _step_to_boundary(-1 - spectrum.max(), 1)
        dual_step = _step_to_boundary(spectrum.min(), 1)
        primal_moves = [
            -each.values[:, :, None] * each.identity - move
            for each, move in zip(scalings, slack_moves)
        ]

        first_order = sum(
            np.vdot(each.values, move.diagonal(0, 1, 2)).real
            for each, move in zip(scalings, slack_moves)
        )
        second_order = sum(np.vdot(*pair).real for pair in zip(primal_moves, slack_moves))
        predicted_gap = (
            (1 - primal_step) * gap
            + (dual_step - primal_step) * first_order
            + primal_step * dual_step * second_order
        )
        predictor_step = min(primal_step, dual_step)
        target = centring(predicted_gap / gap, predictor_step) * gap / len(spectrum)

        # A very short predictor step says little about the curvature, and could make the run fail.
        trust = 1 if predictor_step > trusted_step else primal_step * dual_step
        centres = [
            each.centre(target, trust * hermitian_part(primal_move @ slack_move))
            for each, primal_move, slack_move in zip(scalings, primal_moves, slack_moves)
        ]
        return centres, predictor_step

    def _slack_moves(self, change: Array) -> Stacks:
        moves = self.form.adjoint(change)
        return [each.scaled_slack(move) for each, move in zip(self.scalings, moves)]

    def _miss(self, scaled_blocks: Stacks) -> Array:
        """A(B) − b."""
        blocks = [each.unscaled_primal(block) for each, block in zip(self.scalings, scaled_blocks)]
        return self.form.apply(blocks) - self.form.bounds


def _spectrum(blocks: Stacks) -> Array:
    parts = [stack.real if stack.shape[1] == 1 else np.linalg.eigvalsh(stack) for stack in blocks]
    return np.concatenate([part.ravel() for part in parts])


def _step_to_boundary(lowest: float, fraction: float) -> float:
    """The step that goes that `fraction` of the way, for a relative move with that eigenvalue."""
    return fraction / max(fraction, -float(lowest))
