"""The channel nearest to an estimate, in the Frobenius norm of Choi matrices.

For a Hermitian J it is the positive part of J + Λ ⊗ 1, with the Λ on the input that makes it
preserve the trace. That Λ minimises the smooth convex function |(J + Λ ⊗ 1)₊|²/2 − Tr Λ.
"""

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, hermitian_part, polar, positive_part, root_rows


def nearest_kraus(choi: Array, input_dim: int) -> tuple[Array, float]:
    """The nearest channel's Kraus operators, and the relative distance of its Choi matrix."""
    output_dim = len(choi) // input_dim
    estimate = hermitian_part(choi.astype(complex))

    def nearest(flat: Array) -> tuple[Array, Array]:
        shift = hermitian_part(flat.view(complex).reshape(input_dim, input_dim))
        return positive_part(estimate + np.kron(shift, np.eye(output_dim))), shift

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        positive, shift = nearest(flat)
        traced = positive.reshape((input_dim, output_dim) * 2).trace(axis1=1, axis2=3)
        value = np.vdot(positive, positive).real / 2 - shift.trace().real
        return value, (traced - np.eye(input_dim)).ravel().view(float)

    options = {"ftol": 0, "gtol": tolerances.ROUNDING}
    start = np.zeros(2 * input_dim**2)
    found = scipy.optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )
    rows = root_rows(nearest(found.x)[0], tolerances.ROUNDING).conj()
    # What the search leaves, near 1e-8, goes by making Σ K†K exact.
    kraus = rows.reshape(-1, input_dim, output_dim).swapaxes(1, 2)
    kraus = polar(kraus.reshape(-1, input_dim)).reshape(kraus.shape)
    return kraus, float(np.linalg.norm(choi_of(kraus) - choi) / np.linalg.norm(choi_of(kraus)))


def choi_of(kraus: Array) -> Array:
    """The Choi matrix in Qiskit's order: on the input, and then the output."""
    rows = kraus.swapaxes(1, 2).reshape(len(kraus), -1)
    return rows.T @ rows.conj()
