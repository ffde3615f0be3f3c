"""The best one-way protocol that a seeded search finds.

The first party's outcomes have rank one, with the bras a_k. After the outcome k, the second party
holds σ_kj = ⟨a_k|p_j ρ_j|a_k⟩ and answers j with the operator B_kj† B_kj. The value is the sum of
Tr(B_kj σ_kj B_kj†). It is convex in either party's factors, so stepping to the isometry nearest to
the gradient never lowers it. Many starts take such steps in one batch, and L-BFGS finishes the
best. See "Local measurements" in docs/explanation/mathematics.md.
"""

from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar, row_weights, thin_rows, unit_rows
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.solvers.finishing.sparsest import fewest_pieces
from qiskit_optdetect.solvers.isometries import local_maximum
from qiskit_optdetect.solvers.min_error import reduction
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.strategies.gains import Gains

_STARTS, _STEPS, _FINISHED_STARTS = 24, 150, 3
_MOMENTUM = 0.8
_MAX_FINISHING_STEPS = 1500


class OneWayProtocol(NamedTuple):
    """The first party's POVM, and the second party's for each of its outcomes."""

    first: Factors
    second: tuple[Factors, ...]

    def whole(self) -> Factors:
        """Π_j = Σ_k A_k ⊗ B_kj."""
        rows = [np.kron(a, b.rows) for a, b in zip(self.first.blocks(), self.second)]
        owners = [np.tile(b.owners, rank) for rank, b in zip(self.first.ranks, self.second)]
        pieces = Factors.from_rows(
            np.concatenate(rows), np.concatenate(owners), len(self.second[0])
        )
        return Factors.from_blocks([thin_rows(each, tolerances.SPAN) for each in pieces.blocks()])

    def fault(self, sizes: tuple[int, int], num_outcomes: int) -> str | None:
        """Why these are not the POVMs of two parties with those `sizes`; None if they are."""
        shapes = [(sizes[0], len(self.second))] + [(sizes[1], num_outcomes)] * len(self.second)
        for povm, shape in zip((self.first, *self.second), shapes):
            if povm.fault() or (povm.dim, len(povm)) != shape or not povm.is_complete:
                return "a stage of the protocol is no POVM of its party"
        return None


class _ProtocolFactors(NamedTuple):
    """The bras, as outcomes by dimension, and for each the B_kj stacked over j."""

    bras: Array
    factors: Array


class _ProtocolValue:
    """The value and its gradients, for one point or for a batch of them."""

    def __init__(self, weighted: Factors, sizes: tuple[int, int]) -> None:
        self.first, self.second = sizes
        self.count = len(weighted)
        tensor = weighted.dense().reshape(self.count, *sizes, *sizes)
        #: The entries of all p_j ρ_j, with the first party's two indices as the row.
        self._states = tensor.transpose(1, 3, 0, 2, 4).reshape(self.first**2, -1)

    def second_gradient(self, point: _ProtocolFactors) -> Array:
        bras, shape = point.bras, (*point.bras.shape[:-1], self.count, self.second, self.second)
        projectors = (bras[..., None] * bras.conj()[..., None, :]).reshape(-1, self.first**2)
        conditional = (projectors @ self._states).reshape(shape)
        gradient: Array = point.factors.reshape(shape) @ conditional
        return gradient.reshape(point.factors.shape)

    def first_gradient(self, point: _ProtocolFactors) -> Array:
        factors = point.factors.reshape(-1, self.second, self.second)
        transposed = (factors.swapaxes(1, 2) @ factors.conj()).reshape(-1, self._states.shape[1])
        operators = (transposed @ self._states.T).reshape(*point.bras.shape, self.first)
        gradient: Array = (point.bras[..., None, :] @ operators)[..., 0, :]
        return gradient

    def value(self, point: _ProtocolFactors) -> Array:
        values: Array = np.vecdot(point.bras, self.first_gradient(point)).real.sum(axis=-1)
        return values


def best(weighted: Factors, sizes: tuple[int, int], bound: float, report: Report) -> OneWayProtocol:
    """The best protocol found for the p_j ρ_j. Of equally good ones, it has few outcomes."""
    objective, rng = _ProtocolValue(weighted, sizes), np.random.default_rng(0)
    # From the plainest to the most general: the standard basis, any basis, and any POVM.
    shapes = [(_STARTS, sizes[0] ** power, sizes[0]) for power in (1, 2)]
    batches = [np.eye(sizes[0], dtype=complex)[None], *(_random(shape, rng) for shape in shapes)]
    found, value = None, -np.inf
    for bras in batches:
        for start in _leaders(objective, bras, rng):
            point = _finished(objective, start)
            if objective.value(point) > value + tolerances.SEARCH:
                found, value = point, float(objective.value(point))
            report(_STEPS, bound - value)
        if value >= bound - tolerances.SEARCH:
            break
    assert found is not None
    bras = _with_fewest_outcomes(objective, found, value).bras
    second = tuple(_best_reply(weighted, bra, sizes) for bra in bras)
    return OneWayProtocol(Factors(bras, np.ones(len(bras), int)), second)


def _random(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return polar(rng.normal(size=shape) + 1j * rng.normal(size=shape))


def _leaders(
    objective: _ProtocolValue, bras: Array, rng: np.random.Generator
) -> list[_ProtocolFactors]:
    """Improve a batch of starts by alternating steps, and return the best few."""
    shape = *bras.shape[:2], objective.count * objective.second, objective.second
    point = earlier = _ProtocolFactors(bras, _random(shape, rng))
    # The standard basis is held fixed while the second party adapts to it, so that a plain protocol
    # is found if one is optimal.
    first_step = _STEPS if len(bras) == 1 else 0
    for step in range(_STEPS):
        ahead = _ProtocolFactors(
            *(now + _MOMENTUM * (now - then) for now, then in zip(point, earlier))
        )
        earlier, factors = point, polar(objective.second_gradient(ahead))
        if step >= first_step:
            bras = polar(objective.first_gradient(_ProtocolFactors(ahead.bras, factors)))
        point = _ProtocolFactors(bras, factors)
    order = np.argsort(-objective.value(point))[:_FINISHED_STARTS]
    return [_ProtocolFactors(point.bras[index], point.factors[index]) for index in order]


def _finished(objective: _ProtocolValue, start: _ProtocolFactors) -> _ProtocolFactors:
    def value_and_gradients(bras: Array, factors: Array) -> tuple[float, list[Array]]:
        point = _ProtocolFactors(bras, factors)
        by_bras, by_factors = objective.first_gradient(point), objective.second_gradient(point)
        return float(np.vdot(bras, by_bras).real), [2 * by_bras, 2 * by_factors]

    options = {"maxiter": _MAX_FINISHING_STEPS, "ftol": 0, "gtol": tolerances.SEARCH, "maxcor": 20}
    return _ProtocolFactors(*local_maximum(value_and_gradients, start, **options)[1])


def _with_fewest_outcomes(
    objective: _ProtocolValue, point: _ProtocolFactors, value: float
) -> _ProtocolFactors:
    """Drop one outcome after another, for as long as the others can make up for it."""
    while len(point.bras) > objective.first:
        weights = row_weights(point.bras)
        overlaps = np.abs(unit_rows(point.bras) @ dagger(unit_rows(point.bras))) ** 2
        np.fill_diagonal(overlaps, 0)
        # An outcome that is light, or parallel to another, hands its weight to the nearest.
        needs = weights * (1 - overlaps.max(axis=1))
        for dropped in np.argsort(needs)[:2]:
            heir, bras = overlaps[dropped].argmax(), point.bras.copy()
            bras[heir] *= np.sqrt(1 + weights[dropped] / max(weights[heir], tolerances.NEVER))
            bras, factors = (np.delete(part, dropped, axis=0) for part in (bras, point.factors))
            fewer = _finished(objective, _ProtocolFactors(polar(bras), factors))
            if objective.value(fewer) >= value - tolerances.SEARCH:
                point = fewer
                break
        else:
            break
    return point


def conditional_rows(weighted: Factors, bras: Array, sizes: tuple[int, int]) -> Array:
    """The rows of what the second party holds after each of the first party's `bras`."""
    rows: Array = np.einsum("...a,rab->...rb", bras.conj(), weighted.rows.reshape(-1, *sizes))
    return rows


def _best_reply(weighted: Factors, bra: Array, sizes: tuple[int, int]) -> Factors:
    """The second party's optimal POVM after the first has found `bra`, with the fewest pieces."""
    held = weighted.with_rows(conditional_rows(weighted, bra, sizes))
    weights = held.traces()
    occurs = np.flatnonzero(weights > tolerances.SPECTRUM)
    if not len(occurs):
        return Factors.always(0, len(weighted), sizes[1])
    blocks = held.blocks()
    states = [thin_rows(blocks[j] / np.sqrt(weights[j]), tolerances.SPAN) for j in occurs]
    basis, on_span, _ = Factors.from_blocks(states).on_span()
    sdp = SDP(on_span, Gains(weights[occurs] / weights.sum()))
    povm = reduction.solve(sdp, None, tolerances.SEARCH, lambda *_: None).povm
    povm = fewest_pieces(povm, sdp, sdp.value(povm) - tolerances.SEARCH)
    povm = Factors.from_rows(povm.rows, occurs[povm.owners], len(weighted))
    reply = Measurement(povm, Space(sizes[1:]), ("",) * len(povm), basis, int(povm.ranks.argmax()))
    return reply.on_whole_space("The second party's POVM")
