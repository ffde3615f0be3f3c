"""Check kets, density matrices and positive operators, and factor them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from qiskit_optdetect.core import sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part, row_weights
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.model.state_counts import nearest_probabilities

# A state with more white noise than this share of its trace is factored by its eigenvectors.
_LITTLE_WHITE_NOISE = 0.25


class FactoredState(NamedTuple):
    """A state ρ = c² Σ |k⟩⟨k|, over the rows k of `kets`.

    The caller scales in place, after stacking, so that a large vector is copied only once.
    """

    kets: Array
    #: c.
    scale: float
    #: A bound on the trace norm of what was left out as rounding. It enters the certificate.
    error: float = 0.0
    #: The weight of the eigenvalues that were declared noise. The certificate is for the rest.
    noise: float = 0.0


def factored_state(
    array: Array, name: str, cleaning: Cleaning, repairs: Repairs, others: list[Array]
) -> FactoredState:
    def rescaling() -> str:
        return mistakes.rescaling_advice(array, others, cleaning.rescaling)

    if array.ndim == 1:
        return _factored_ket(array, name, cleaning, repairs, rescaling)
    # The solver finds blocks by the exact zeros of the factors, so each is factored by itself.
    groups = sparsity.matrix_blocks(array)
    flawless = _flawless_factor(array) if cleaning.rank_tol is None and groups is None else None
    return flawless or _factored_by_eigenvectors(array, groups, name, cleaning, repairs, rescaling)


def flawless_states(stack: Array) -> tuple[Factors, Array] | None:
    """Factor many kets or matrices at once, and bound the trace norm of what is left out of each.

    The result is None if any of them needs a repair.
    """
    stack = in_double_precision(stack)
    if stack.ndim == 2:
        values, rows = row_weights(stack)[:, None], stack.conj()[:, None]
    elif np.abs(stack - dagger(stack)).max() <= tolerances.SPECTRUM:
        values, vectors = np.linalg.eigh(stack)
        rows = dagger(vectors) * np.sqrt(np.abs(values))[..., None]
    else:
        return None
    traces, is_kept = values.sum(axis=1, keepdims=True), values > tolerances.SPECTRUM
    if values.min() < -tolerances.SPECTRUM or np.abs(traces - 1).max() > tolerances.ROUNDING:
        return None
    states = Factors((rows / np.sqrt(traces)[..., None])[is_kept], is_kept.sum(axis=1))
    return states, 2 * np.abs(values * ~is_kept).sum(axis=1)


def _factored_ket(
    ket: Array, name: str, cleaning: Cleaning, repairs: Repairs, rescaling: Callable[[], str]
) -> FactoredState:
    vector = in_double_precision(ket)
    # Unlike NumPy's norm, these neither overflow nor make a temporary copy.
    blas = scipy.linalg.blas
    norm = float(blas.dznrm2(vector) if vector.dtype == complex else blas.dnrm2(vector))
    if not 0 < norm < np.inf:
        hint = mistakes.BLOCH if len(ket) == 3 else ""
        raise InvalidInputError(f"{name} has norm {norm:g}. Pass a vector of norm 1.{hint}")
    if not cleaning.normalize and abs(norm - 1) > tolerances.TYPED:
        repairs.note(abs(norm - 1), ket, f"{name} has norm {norm:.6g}", rescaling)
    return FactoredState(vector[None], 1 / norm)


def _flawless_factor(matrix: Array) -> FactoredState | None:
    """Factor a density matrix by Cholesky's method, which is quicker than its eigenvectors.

    The result is None if the matrix needs any repair, or if its rank is neither low nor clearly
    full.
    """
    found = pivoted_factor(in_double_precision(matrix))
    if found is None:
        return None
    kets, error = found
    dim = len(matrix)
    trace = float(np.vdot(kets, kets).real)
    # The solver subtracts white noise where there is much of it, and needs eigenvectors for that.
    white_noise = float(np.vdot(kets[-1], kets[-1]).real) * dim
    is_clearly_full = len(kets) == dim and tolerances.HERMITIAN < white_noise < _LITTLE_WHITE_NOISE
    is_thin = len(kets) <= dim // 2
    if (is_thin or is_clearly_full) and abs(trace - 1) <= tolerances.ROUNDING:
        return FactoredState(kets, trace**-0.5, error)
    return None


def _factored_by_eigenvectors(
    matrix: Array,
    groups: Array | None,
    name: str,
    cleaning: Cleaning,
    repairs: Repairs,
    rescaling: Callable[[], str],
) -> FactoredState:
    """Check a density matrix, repair what is slightly off, and factor it."""
    values, vectors = checked_spectrum(matrix, name, None if cleaning.project else repairs, groups)
    trace = values.sum()
    if trace <= 0:
        raise InvalidInputError(f"{name} has trace {trace:.6g}. Pass a matrix of trace 1.")
    if cleaning.normalize:
        values /= trace
    # The projection also corrects a trace that is slightly off.
    elif not (cleaning.project and mistakes.is_one(trace)):
        repairs.note(abs(trace - 1), matrix, f"{name} has trace {trace:.6g}", rescaling)
        values /= trace
    if cleaning.project:
        estimate, values = values, nearest_probabilities(values)
        repairs.note_projection(np.abs(values - estimate).sum() / 2, name)
    if values[0] < -(cleaning.rank_tol or 0):
        remedy = "If it is an estimate, project=True takes the nearest valid state."
        _note_negative(values, matrix, name, repairs, remedy)

    floor = noise_floor(matrix)
    if cleaning.rank_tol is not None:
        floor = max(cleaning.rank_tol, tolerances.SPECTRUM)
    keep = values > floor
    if not keep.any():
        raise InvalidInputError(
            f"rank_tol={floor:g} leaves nothing of {name}, whose largest eigenvalue is "
            f"{values[-1]:.2g}. Pass a smaller one."
        )
    dropped = np.abs(values[~keep])
    rounding = values[(values > 0) & (values <= tolerances.SPECTRUM)].sum()
    return FactoredState(
        kets=(vectors[:, keep] * np.sqrt(values[keep])).T,
        scale=1 / np.sqrt(values[keep].sum()),
        error=2 * float(rounding),
        noise=float(dropped[dropped > tolerances.SPECTRUM].sum()),
    )


def operator_rows(matrix: Array, name: str, repairs: Repairs) -> Array:
    """Factor a POVM's element as F†F."""
    values, vectors = checked_spectrum(matrix, name, repairs)
    _note_negative(values, matrix, name, repairs, "Pass positive semidefinite operators.")
    # Unlike a state's, this trace can exceed 1, and the rounding grows with it.
    keep = values > noise_floor(matrix) * max(1, values.sum())
    return dagger(vectors[:, keep] * np.sqrt(values[keep]))


def _note_negative(values: Array, given: Array, name: str, repairs: Repairs, remedy: str) -> None:
    """Record or refuse the negative ones among ascending eigenvalues."""
    if values[0] < 0:
        fault = f"{name} has a negative eigenvalue, {values[0]:.2g}"
        repairs.note(-values[values < 0].sum(), given, fault, remedy)


def pivoted_factor(matrix: Array) -> tuple[Array, float] | None:
    """Rows F with `matrix` = Fᵀ F̄, and the trace norm of what they leave out.

    The result is None unless the matrix is Hermitian and positive to rounding.
    """
    pivoted_cholesky = (
        scipy.linalg.lapack.zpstrf if matrix.dtype == complex else scipy.linalg.lapack.dpstrf
    )
    triangle, pivots, rank, _ = pivoted_cholesky(matrix, tol=tolerances.SPECTRUM)
    factor = np.triu(triangle[:rank])[:, np.argsort(pivots)].conj()
    error = float(np.linalg.norm(matrix - factor.T @ factor.conj()))
    if not rank or error > tolerances.SPECTRUM:
        return None
    return factor, error * len(matrix) ** 0.5


def checked_spectrum(
    matrix: Array, name: str, repairs: Repairs | None, groups: Array | None = None
) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a matrix that has to be Hermitian.

    Args:
        repairs: Collects what was repaired. With None, the user has asked for the nearest valid
            matrix, so a larger deviation is accepted.
        groups: The block of each row. If given, every eigenvector stays within its block.
    """
    precise = in_double_precision(matrix)
    skew = np.abs(precise - dagger(precise)).max()
    if skew > tolerances.SPECTRUM:
        skew /= np.abs(precise).max()
        if skew > (tolerances.HERMITIAN if repairs else tolerances.REPAIRABLE):
            remedy = "Check for a missing complex conjugate. Pass kets one by one, not as a matrix."
            if skew <= tolerances.REPAIRABLE:
                remedy = "If that is noise, pass (A + A†)/2."
            raise InvalidInputError(
                f"{name} is not Hermitian: it differs from its adjoint by {skew:.2g} of its "
                f"largest entry. {remedy}"
            )
        if repairs:
            repairs.note(skew, matrix, f"{name} is not quite Hermitian", "")
    if groups is not None:
        return sparsity.eigh_in_blocks(hermitian_part(precise), groups)
    return np.linalg.eigh(hermitian_part(precise))


def in_double_precision(array: Array) -> Array:
    """`array` as float64 if it is real, which makes all later arithmetic real, else complex128."""
    if array.dtype.kind == "c" and array.imag.any():
        return array.astype(complex, copy=False)
    return array.real.astype(float, copy=False)


def noise_floor(given: Array) -> float:
    """The size below which an eigenvalue of the unit-scale matrix `given` is rounding."""
    return max(tolerances.SPECTRUM, 2 * float(np.finfo(given.dtype).eps))
