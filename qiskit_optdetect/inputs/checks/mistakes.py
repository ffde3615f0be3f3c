"""Recognise input that was meant as something else, so that no remedy leads to a wrong answer.

For example, advising `normalize=True` for a Bloch vector would silently turn it into a qutrit. Here
"nearly" means within `tolerances.REPAIRABLE`, which allows for typed digits and tomography.
"""

import math
import re

import numpy as np
from qiskit.circuit import Instruction
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry
from qiskit_optdetect.exceptions import InvalidInputError, warn

BLOCH = (
    " A list of three numbers is read as a qutrit; Bloch vectors go to Ensemble.from_bloch, "
    "or into a file under the headings x, y, z."
)
GLOBAL_PHASE = re.compile(r"^[+-]?i?(?=[IXYZHST]+$)")  # As in "-Y". A channel does not see it.
GATE_LABEL = re.compile("[IXYZHST]+")
_FEW = 10  # People who type unnormalised kets use smaller numbers than this, and type fewer kets.
CLEARLY = 10  # One interpretation is the intended one if it fits this many times better.


def is_one(value: float | Array) -> bool:
    """Whether every number is nearly 1."""
    return bool((np.abs(value - 1) <= tolerances.REPAIRABLE).all())


def misfit(rows: Array) -> float:
    """How far the norm of any row is from 1."""
    with np.errstate(over="ignore", invalid="ignore"):
        worst = np.abs(np.linalg.norm(rows, axis=1) - 1).max()
    return float(np.nan_to_num(worst, nan=np.inf))


def fits_better(ours: float, other: float) -> bool:
    """Whether one way to read a table gives unit vectors, and another clearly does not.

    The arguments are the `misfit` of each way.
    """
    clearly_worse = CLEARLY * max(ours, tolerances.HERMITIAN)
    return ours <= tolerances.REPAIRABLE and other > min(tolerances.REPAIRABLE, clearly_worse)


def looks_like_counts(values: Array) -> bool:
    """Whether they are whole numbers of at least 0, and larger than typed amplitudes are."""
    real = values.real
    return bool(
        not values.imag.any() and real.min() >= 0 and real.max() > _FEW and not (real % 1).any()
    )


def is_density_matrix(matrix: Array) -> bool:
    return bool(
        is_one(matrix.trace())
        and np.abs(matrix - dagger(matrix)).max() <= tolerances.HERMITIAN
        and np.linalg.eigvalsh(matrix)[0] >= -tolerances.REPAIRABLE
    )


def check_rows(rows: list[Array], normalize: bool) -> None:
    """Refuse or warn of bare vectors that are probably not the states.

    They may be the rows of one density matrix, or the rows of a matrix whose columns are the kets.
    """
    is_square = len(rows) == len(rows[0])
    has_unit_trace = is_square and is_one(sum(row[i] for i, row in enumerate(rows)))
    if has_unit_trace and is_density_matrix(np.array(rows)):
        raise InvalidInputError(
            "states looks like one bare density matrix, not a list of states. Wrap it as "
            "[matrix], or, if its rows are the states, make each a Statevector."
        )
    with np.errstate(over="ignore"):
        first_column_norm = math.sqrt(sum(abs(row[0]) ** 2 for row in rows))
    if not is_one(first_column_norm):  # A quick way out, before the rows are copied.
        return
    matrix = np.array(rows)
    by_rows, by_columns = misfit(matrix), misfit(matrix.T)
    rows_fit_too = by_rows <= CLEARLY * max(by_columns, tolerances.HERMITIAN)
    if by_columns > tolerances.REPAIRABLE or rows_fit_too:
        return
    fault = (
        "The columns of states have norm 1 and its rows do not, but each row is read as a state. "
        "If the kets are the columns, pass numpy.transpose(states)."
    )
    if not normalize and (by_rows > tolerances.REPAIRABLE or by_columns <= tolerances.HERMITIAN):
        raise InvalidInputError(fault)
    # Entries of 0 and ±1 are typed, unnormalised kets, as in [1, 0, 0, 1].
    if not np.isin(matrix, (-1, 0, 1)).all():
        warn(fault)


def rescaling_advice(array: Array, others: list[Array], remedy: str) -> str:
    """What to do about a state of the wrong size. `remedy` says how to have it rescaled."""
    with np.errstate(over="ignore"):
        weight = sum(np.vdot(a, a).real if a.ndim == 1 else a.trace().real for a in others)
    side = math.isqrt(array.size)
    if array.shape == (3,) and not array.imag.any():
        return f"{BLOCH.strip()} If it is a qutrit of the wrong scale, {remedy}."
    parts = ""
    if array.ndim == 1 and _has_other_part(array, others):
        parts = "If two real arrays are the parts of one ket, pass real + 1j * imaginary. Else: "
    if len(others) > 1 and is_one(float(weight)):
        return (
            f"{parts}The weights of all states sum to 1, so they may include the priors. If so, "
            f"pass those weights (traces, or squared norms) as priors. Then {remedy}."
        )
    if array.ndim == 1 and side**2 == array.size and is_density_matrix(array.reshape(side, side)):
        return f"If it is a flattened density matrix, reshape it. If it is a ket, {remedy}."
    if array.ndim == 1 and not array.imag.any() and array.real.min() >= 0 and is_one(array.sum()):
        return (
            "If its entries are probabilities, pass their square roots for a ket, or numpy.diag "
            f"of them for a mixture. If they are amplitudes, {remedy}."
        )
    if array.ndim == 2:
        return f"If it is a density matrix of the wrong scale, {remedy}."
    return f"{parts}{_as_kets(array, len(others))}, {remedy}."


def _as_kets(ket: Array, count: int) -> str:
    """The condition under which rescaling a ket is right, as the start of a sentence."""
    meaning = f"if its {len(ket)} entries are the amplitudes of a ket in dimension {len(ket)}"
    is_real = not ket.imag.any()
    if looks_like_counts(ket):
        return (
            "Its entries look like counts, which Ensemble.from_table reads under the headings H, "
            f"V, D, A, R, L. Only {meaning}"
        )
    if is_real and min(count, len(ket)) <= 2 and max(count, len(ket)) > 2 * _FEW:
        return f"Raw readout shots, such as pairs of I and Q, are no states. Only {meaning}"
    return f"{meaning[0].upper()}{meaning[1:]}, and only its scale is wrong"


def _has_other_part(ket: Array, others: list[Array]) -> bool:
    """Whether a real ket has norm 1 together with another real one."""
    real_kets = [each for each in others if each.shape == ket.shape and not each.imag.any()]
    with np.errstate(over="ignore"):
        norms = [math.hypot(*np.linalg.norm([ket, x], axis=1)) for x in real_kets if x is not ket]
    return not ket.imag.any() and any(map(is_one, norms))


def is_operation(item: object) -> bool:
    """Whether something that was refused as a state is a gate or a channel."""
    if isinstance(item, Instruction | QuantumChannel) or hasattr(item, "to_quantumchannel"):
        return True
    if isinstance(item, str):
        return GATE_LABEL.fullmatch(item) is not None
    if not isinstance(item, BaseOperator | np.ndarray | list | tuple):
        return False
    try:
        array = np.asarray(item.to_matrix() if hasattr(item, "to_matrix") else item, complex)
    except (TypeError, ValueError):
        return False
    if array.ndim not in (2, 3) or array.shape[-2] != array.shape[-1] or array.shape[-1] < 2:
        return False
    with np.errstate(all="ignore"):
        is_kraus = is_isometry(array.reshape(-1, array.shape[-1]), tolerances.REPAIRABLE)
        return is_kraus or _is_choi(array)


def _is_choi(matrix: Array) -> bool:
    side = math.isqrt(len(matrix))
    if matrix.shape != (side**2, side**2):
        return False
    traced = matrix.reshape((side,) * 4).trace(axis1=1, axis2=3)
    return bool(np.abs(traced - np.eye(side)).max() <= tolerances.REPAIRABLE)


def refuse_kraus(matrices: list[Array]) -> None:
    """Refuse measurement operators M that were given in place of the elements M†M."""
    identity = np.eye(len(matrices[0]))
    as_elements = np.abs(sum(matrices) - identity).max()
    if as_elements <= tolerances.HERMITIAN:
        return
    as_kraus = np.abs(sum(dagger(matrix) @ matrix for matrix in matrices) - identity).max()
    if as_kraus <= min(tolerances.REPAIRABLE, as_elements / CLEARLY):
        raise InvalidInputError(
            "operators are Kraus operators: Σ M†M is the identity, and Σ M is not. "
            "Pass them to POVM.from_kraus, or pass the elements M†M."
        )
