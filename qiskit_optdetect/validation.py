"""Check states, priors and operators; repair what is slightly off and refuse the rest."""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from qiskit_optdetect import tolerances
from qiskit_optdetect.conversion import as_list, as_reals
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.linalg import Array, dagger, hermitian_part

_LISTED_REPAIRS = 4


class Repairs:
    """Collects small corrections, so that one warning can report them all."""

    def __init__(self) -> None:
        self._made: list[tuple[float, str]] = []

    def note(self, size: float, source: Array, fault: str, remedy: str) -> None:
        """Record a deviation of `source`, or refuse it if it is too large to be a slip."""
        if size > tolerances.REPAIRABLE:
            raise InvalidInputError(f"{fault}, which is too far off to repair. {remedy}")
        if size > tolerances.ROUNDING and size > 8 * np.finfo(source.dtype).eps:
            self._made.append((size, f"{fault} (off by {size:.2g})"))

    def report(self) -> None:
        """Warn about the largest corrections, if there were any."""
        if self._made:
            faults = [fault for _, fault in sorted(self._made, reverse=True)]
            others = len(faults) - _LISTED_REPAIRS
            more = f"; and {others} more, none larger" if others > 0 else ""
            warn(f"Repaired input: {'; '.join(faults[:_LISTED_REPAIRS])}{more}.")


def in_double_precision(array: Array) -> Array:
    """`array` as float64 if it is real, which makes all later arithmetic real, else complex128."""
    if array.dtype.kind == "c" and array.imag.any():
        return array.astype(complex, copy=False)
    return array.real.astype(float, copy=False)


def checked_spectrum(matrix: Array, name: str, repairs: Repairs) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a matrix that has to be Hermitian."""
    precise = in_double_precision(matrix)
    skew = np.abs(precise - dagger(precise)).max()
    if skew > tolerances.SPECTRUM:
        skew /= np.abs(precise).max()
        if skew > tolerances.HERMITIAN:
            raise InvalidInputError(
                f"{name} is not Hermitian: it differs from its adjoint by {skew:.2g} of its "
                "largest entry. Check for a missing complex conjugate, or pass (A + A†)/2."
            )
        repairs.note(skew, matrix, f"{name} is not quite Hermitian", "")
    return np.linalg.eigh(hermitian_part(precise))


def noise_floor(source: Array) -> float:
    """The size below which an eigenvalue of the unit-scale matrix `source` is rounding."""
    return max(tolerances.SPECTRUM, 2 * float(np.finfo(source.dtype).eps))


def state_rows(
    array: Array, name: str, normalize: bool, repairs: Repairs
) -> tuple[Array, float, float]:
    """Factor a state as ρ = (c F̄)†(c F̄).

    Returns F, c and a bound on the trace norm of what was left out. The caller scales and
    conjugates in place, after stacking, so that a large vector is copied only once.
    """
    rescale = "Pass normalize=True if you want it rescaled."
    if array.ndim == 1:
        vector = in_double_precision(array)
        norm = float((blas.dznrm2 if vector.dtype == complex else blas.dnrm2)(vector))
        if not 0 < norm < np.inf:
            raise InvalidInputError(f"{name} has norm {norm:g}. Pass a vector of norm 1.")
        if not normalize:
            repairs.note(abs(norm - 1), array, f"{name} has norm {norm:.6g}", rescale)
        return vector[None], 1 / norm, 0.0

    if (exact := _thin_factor(array)) is not None:
        return exact
    values, vectors = checked_spectrum(array, name, repairs)
    trace = values.sum()
    if trace <= 0:
        raise InvalidInputError(f"{name} has trace {trace:.6g}. Pass a matrix of trace 1.")
    if not normalize:
        repairs.note(abs(trace - 1), array, f"{name} has trace {trace:.6g}", rescale)
    values /= trace
    _note_negative(values, array, name, repairs)
    keep = values > noise_floor(array)
    # Rounding in single precision is a repair; in double precision it enters the upper bound.
    left_out = values[(values > 0) & (values <= tolerances.SPECTRUM)].sum()
    kept = values[keep]
    return (vectors[:, keep] * np.sqrt(kept)).T, 1 / np.sqrt(kept.sum()), 2 * float(left_out)


def _thin_factor(array: Array) -> tuple[Array, float, float] | None:
    """`state_rows` for a flawless matrix of low rank, by a pivoted Cholesky in O(d² rank)."""
    matrix = in_double_precision(array)
    pivoted = lapack.zpstrf if matrix.dtype == complex else lapack.dpstrf
    triangle, pivots, rank, _ = pivoted(matrix, tol=tolerances.SPECTRUM)
    if not 0 < rank <= len(matrix) // 2:
        return None
    factor = np.triu(triangle[:rank])[:, np.argsort(pivots)].conj()
    error = float(np.linalg.norm(matrix - factor.T @ factor.conj()))
    trace = float(np.vdot(factor, factor).real)
    if error > tolerances.SPECTRUM or abs(trace - 1) > tolerances.ROUNDING:
        return None
    return factor, trace**-0.5, error * len(matrix) ** 0.5


def operator_rows(matrix: Array, name: str, repairs: Repairs) -> Array:
    """Factor a POVM's operator as F†F."""
    values, vectors = checked_spectrum(matrix, name, repairs)
    _note_negative(values, matrix, name, repairs)
    # Unlike a state's, this trace can exceed 1, and the rounding grows with it.
    keep = values > noise_floor(matrix) * max(1, values.sum())
    return dagger(vectors[:, keep] * np.sqrt(values[keep]))


def _note_negative(values: Array, source: Array, name: str, repairs: Repairs) -> None:
    if values[0] < 0:
        repairs.note(
            -values[values < 0].sum(),
            source,
            f"{name} has a negative eigenvalue, {values[0]:.2g}",
            "Pass a positive semidefinite matrix, such as a constrained tomography fit.",
        )


def checked_priors(priors: Any, count: int, normalize: bool, repairs: Repairs) -> Array:
    """`count` probabilities that sum to 1."""
    if priors is None:
        return np.full(count, 1 / count)
    given = as_reals(priors, "priors")
    if given.shape != (count,):
        raise InvalidInputError(
            f"priors has shape {given.shape}, but there are {count} states. "
            "Pass a flat list with one prior for each state."
        )
    if given.min() < 0:
        index = int(given.argmin())
        raise InvalidInputError(
            f"priors[{index}] is negative ({given[index]:g}). Pass priors of at least 0."
        )
    values = given.astype(float)
    total = values.sum()
    if total == 0:
        raise InvalidInputError("priors are all zero. Give at least one state a positive prior.")
    if not normalize:
        remedy = "Pass normalize=True if they are counts or weights."
        repairs.note(abs(total - 1), given, f"priors sum to {total:.6g}", remedy)
    normalised: Array = values / total
    return normalised


def checked_labels(labels: Any, defaults: list[str]) -> tuple[str, ...]:
    """One text for each state."""
    if labels is None:
        return tuple(defaults)
    texts = tuple(str(label) for label in as_list(labels, "labels"))
    if len(texts) != len(defaults):
        raise InvalidInputError(
            f"labels has {len(texts)} entries, but there are {len(defaults)} states. "
            "Pass one label for each state."
        )
    return texts
