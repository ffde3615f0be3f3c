"""The operators that one outcome may have under `ppt`, and the way to exactly such an operator.

They are the positive Π inside a support K whose partial transpose Π^Γ is positive. An *exposer* is
a Q ≥ 0 with Q^Γ ≤ 0 on K, such as a product vector of a forbidden state. Then Tr(Q Π^Γ) = 0, so Π^Γ
lies in the kernel of Q and Π in that of Q^Γ. Within those two subspaces there may be a further
exposer, and so on. The subspaces that remain are the *face*. An *interior* operator S is positive
definite on both, so adding a little of it mends any small violation. See "Problems without an
interior" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, dagger, hermitian_part
from qiskit_optdetect.core.packing import packed, packed_congruence, unpacked
from qiskit_optdetect.strategies.cones import Cone

_MAX_STEPS = 300


@dataclass(frozen=True, eq=False)
class PPTFace:
    """The subspaces that hold Π and Π^Γ, as orthonormal rows, with an interior operator."""

    cone: Cone
    support: Array
    transposed_support: Array
    #: S. It is 0 if none is known.
    interior: Array

    @classmethod
    def of(cls, cone: Cone, support: Array, exposers: Array, interior: Array) -> "PPTFace":
        """The face that the Q prove, one after the other. At worst, it is the whole support."""
        whole = cls(cone, support, np.eye(len(interior)), interior)
        if not (exposers.any() and len(support)):
            return whole
        own, transposed, unit = support, whole.transposed_support, _unit(interior)
        for exposer in map(_unit, exposers.reshape(-1, *interior.shape)):
            own_kernel = _kernel(own, -cone.image(exposer), unit)
            transposed_kernel = _kernel(transposed, exposer, cone.image(unit))
            if own_kernel is None or transposed_kernel is None:
                return whole
            own, transposed = own_kernel, transposed_kernel
        if not len(own):  # Then Π is 0, and so is its partial transpose.
            return cls(cone, own, transposed[:0], interior)
        face = cls(cone, own, transposed, interior)
        room = face.lowest_eigenvalues(interior).min()
        return face if room > tolerances.INTERIOR * np.linalg.norm(interior, 2) else whole

    @property
    def is_narrowed(self) -> bool:
        """Whether Π^Γ is confined to a subspace."""
        return len(self.transposed_support) < len(self.interior)

    def lowest_eigenvalues(self, operator: Array) -> Array:
        """The least eigenvalue of `operator`, and of its partial transpose, on the face."""
        pairs = (self.support, operator), (self.transposed_support, self.cone.image(operator))
        spectra = [np.linalg.eigvalsh(rows @ matrix @ dagger(rows)) for rows, matrix in pairs]
        return np.array([values.min(initial=np.inf) for values in spectra])

    def allowed_near(self, operator: Array) -> Array:
        """An operator near the given one that meets every condition; at worst, 0."""
        operator, interior = self._projected(operator), self._projected_interior
        lacking, room = -self.lowest_eigenvalues(operator), self.lowest_eigenvalues(interior)
        if lacking.max() <= tolerances.TIE:
            return operator
        if room.min() <= tolerances.ROUNDING:
            return np.zeros_like(operator)
        mended: Array = operator + (lacking.clip(0) / room).max() * interior
        return mended

    def unconstrained_part(self) -> Array:
        """The projector on the packed operators Y for which Y and Y^Γ both vanish on the face."""
        own, transposed = (
            packed_congruence((dagger(rows) @ rows)[None])
            for rows in (self.support, self.transposed_support)
        )
        both = own + transposed[np.ix_(self.cone.permutation, self.cone.permutation)]
        values, vectors = np.linalg.eigh(both)
        in_neither = vectors[:, values < tolerances.NORMALISED]
        projector: Array = in_neither @ in_neither.T
        return projector

    @cached_property
    def _projected_interior(self) -> Array:
        return self._projected(self.interior)

    def _projected(self, operator: Array) -> Array:
        """The nearest Hermitian operator that lies in both subspaces, or else 0."""
        operator = hermitian_part(operator)
        if not self.is_narrowed:
            return _inside(self.support, operator)

        def outside(numbers: Array) -> Array:
            matrix = unpacked(numbers.reshape(operator.shape))
            transposed = _inside(self.transposed_support, self.cone.image(matrix))
            return packed(2 * matrix - _inside(self.support, matrix) - self.cone.image(transposed))

        numbers = packed(operator)
        allowed = tolerances.SPECTRUM * max(1.0, float(np.linalg.norm(numbers)))
        distance = scipy.sparse.linalg.LinearOperator((len(numbers),) * 2, outside, dtype=float)
        move, failed = scipy.sparse.linalg.cg(
            distance, outside(numbers), rtol=0, atol=allowed, maxiter=_MAX_STEPS
        )
        projected = unpacked(
            (numbers - move).reshape(operator.shape), real=operator.dtype.kind == "f"
        )
        return projected * (not failed)


def _unit(operator: Array) -> Array:
    """The Hermitian part of `operator`, with the norm 1 unless it is 0."""
    return hermitian_part(operator) / (np.linalg.norm(operator) or 1)


def _kernel(rows: Array, exposer: Array, interior: Array) -> Array | None:
    """The kernel of `exposer` within the span of `rows`; None unless it is known to all digits.

    An operator that is positive only to rounding fixes its kernel to half of the digits. If its
    product with `interior` is also 0 to rounding, all digits are fixed.
    """
    exposer, interior = (rows @ each @ dagger(rows) for each in (exposer, interior))
    values, vectors = np.linalg.eigh(interior - exposer)
    # In these directions `interior` is too small for the product to show anything.
    faint = vectors[:, np.abs(values) < tolerances.EXPOSED]
    products = exposer @ np.hstack([interior, faint])
    is_exact = np.abs(products).max(initial=0) <= tolerances.EXPOSER
    is_positive = np.linalg.eigvalsh(exposer + interior).min(initial=0) >= -tolerances.ROUNDING
    if not (is_exact and is_positive):
        return None
    return dagger(vectors[:, values > -tolerances.EXPOSED]) @ rows


def _inside(rows: Array, operator: Array) -> Array:
    """`operator`, projected on the span of the orthonormal `rows`."""
    projected: Array = dagger(rows) @ (rows @ operator @ dagger(rows)) @ rows
    return projected
