"""Two channels: Helstrom's formula gives the measurement, so only the probe is searched.

For Δ = C_0 − C_1, the probe σ = A†A has the bias f(σ) = ‖(A ⊗ 1) Δ (A ⊗ 1)†‖₁. That is concave,
and smooth while σ is positive. Its gradient is Tr_out Z for a Z ≥ ±Δ, so every step has its own
dual point Y = (C_0 + C_1 + Z)/2. Newton's method maximises f + μ log det σ while μ shrinks. See
"Channels" in docs/explanation/mathematics.md.
"""

from contextlib import suppress

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, eigh
from qiskit_optdetect.core.packing import packed, packed_map, unpacked
from qiskit_optdetect.solvers.channels.sdp import ChannelSDP, on_input
from qiskit_optdetect.solvers.progress import Report

_MAX_STEPS = 80
_MAX_HALVINGS = 12
# Each step aims to leave this share of the gap. With a smaller share, the steps stall.
_SHRINK = 0.05


class _Bias:
    """The bias f at one probe, with the eigendecomposition that gives it.

    Δ = K diag(values) K†, where the columns of (A ⊗ 1) K are orthonormal.
    """

    def __init__(self, sdp: ChannelSDP, probe: Array) -> None:
        self.sdp, self.probe = sdp, probe
        difference = sdp.operators[0] - sdp.operators[1]
        if sdp.is_whole:
            self.values, vectors = eigh(on_input(probe, dagger(on_input(probe, difference))))
            self.columns = on_input(np.linalg.inv(probe), vectors)
        else:
            probed = sdp.probed(probe)
            root = np.linalg.cholesky(dagger(probed) @ probed)
            self.values, vectors = eigh(dagger(root) @ difference @ root)
            self.columns = np.linalg.solve(dagger(root), vectors)
        #: f(σ).
        self.value = float(np.abs(self.values).sum())
        #: The |values|, with a margin for the rounding of `eigh`, which a thin probe magnifies.
        self.sizes = np.abs(self.values) + tolerances.TIE

    def embedded_columns(self) -> Array:
        """K, as input by output by column."""
        sdp = self.sdp
        if sdp.is_whole:
            return self.columns.reshape(sdp.input_dim, -1, sdp.span_dim)
        return sdp.basis @ self.columns

    def dual(self) -> Array:
        """Y, with Z = K |values| K†."""
        total = self.sdp.operators[0] + self.sdp.operators[1]
        dual: Array = (total + (self.columns * self.sizes) @ dagger(self.columns)) / 2
        return dual


def solve(sdp: ChannelSDP, report: Report) -> tuple[Array, Array]:
    """A probe of full rank, and a dual point."""
    size, tol = sdp.input_dim, tolerances.GAP / 2
    bias = _Bias(sdp, np.eye(size) / np.sqrt(size))
    best_primal = best_dual = bias
    best_bound = barrier = step_size = np.inf
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MAX_STEPS):
            columns = bias.embedded_columns()
            flat = columns.reshape(size, -1)
            gradient = (columns * bias.sizes).reshape(size, -1) @ dagger(flat)
            bound = eigh(gradient)[0][-1]
            if bound < best_bound:
                best_bound, best_dual = bound, bias
            if bias.value > best_primal.value:
                best_primal = bias
            gap = (min(best_bound, 1) - best_primal.value) / 2
            report(1, gap)
            if gap <= tol:
                break
            # Short steps show that σ stays well inside, where the barrier is not needed.
            aim = (bound - bias.value) * min(_SHRINK, step_size**2)
            barrier = max(min(barrier, aim / size), tol / (4 * size))
            probed = (bias.probe @ flat).reshape(columns.shape)
            step = _newton_step(bias, probed, gradient, bound + barrier, barrier)
            bias, step_size = _line_search(bias, step, barrier)
    return best_primal.probe, best_dual.dual()


def _newton_step(
    bias: _Bias, probed: Array, gradient: Array, bound: float, barrier: float
) -> Array:
    """The ε for which σ becomes A†(1 + ε)A.

    The barrier's curvature is taken from the dual slack `bound` − `gradient`, as in a primal-dual
    method. That lets an eigenvalue of σ fall a hundredfold in one step.

    Args:
        probed: (A ⊗ 1) K, as reference by output by column.
        bound: A little above the largest eigenvalue of `gradient`.
    """
    probe = bias.probe
    identity = np.eye(len(probe))
    trace_form = probe @ dagger(probe)  # Tr σ changes by ⟨trace_form, ε⟩.
    slack = bound * trace_form - probe @ gradient @ dagger(probe)
    curvature = _curvature_of_bias(bias, probed) + _packed_anticommutator(slack, identity)
    trace = packed(trace_form)
    right_sides = np.array([packed(barrier * identity - slack), trace]).T
    free_step, along_trace = np.linalg.solve(curvature, right_sides).T
    step = free_step - along_trace * (trace @ free_step) / (trace @ along_trace)
    return unpacked(step.reshape(identity.shape))


def _curvature_of_bias(bias: _Bias, probed: Array) -> Array:
    """Minus the Hessian of f on packed ε.

    In the eigenbasis, f loses 2 Σ |ε_kl|² / (1/|d_k| + 1/|d_l|), over all d_k < 0 < d_l.
    """
    size, height, count = probed.shape
    num_negative = int(bias.values.searchsorted(0))
    # Packed entry (a, b) of ε joins rows a and b of `probed` in both orders, as one product.
    pairs = np.empty((size, size, 2 * height, count), complex)
    pairs[:, :, :height] = probed[:, None]
    pairs[:, :, height:] = probed
    bras = dagger(pairs[..., :num_negative])
    bras[..., height:] *= -1j
    entries = bras @ pairs.swapaxes(0, 1)[..., num_negative:]
    inverses = 1 / bias.sizes
    entries *= np.sqrt(2 / (inverses[:num_negative, None] + inverses[num_negative:]))
    features = entries.reshape(size**2, -1).view(float)
    curvature: Array = features @ features.T
    return curvature


def _packed_anticommutator(matrix: Array, identity: Array) -> Array:
    """The matrix of ε ↦ (Sε + εS)/2, on packed ε."""
    half = np.multiply.outer(matrix / 2, identity)
    return packed_map(half + half.conj().transpose(2, 3, 0, 1))


def _line_search(bias: _Bias, step: Array, barrier: float) -> tuple[_Bias, float]:
    """Halve `step` until it gains. Returns the new point and the norm of the whole step."""
    values, vectors = eigh(step)
    turned = dagger(vectors) @ bias.probe
    length = 0.99 / max(0.99, -values[0])
    for _ in range(_MAX_HALVINGS):
        factors = 1 + length * values
        moved = _Bias(bias.sdp, np.sqrt(factors)[:, None] * turned)
        if moved.value - bias.value + barrier * np.log(factors).sum() > -tolerances.ASCENT_NOISE:
            break
        length /= 2
    return moved, max(-values[0], values[-1])


def dual_for(sdp: ChannelSDP, probe: Array) -> Array:
    return _Bias(sdp, probe).dual()
