"""A problem with `ppt`, on only the part of each party's space that the states reach.

A partial transpose cannot be restricted to the span of the states. But it commutes with a product
E = E_A ⊗ E_B of local isometries, and the projector on what E leaves out is itself a sum of
products. So nothing is lost on E. See "The splitting method" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, completed, dagger, thin_rows, unit_rows
from qiskit_optdetect.solvers.sdp import SDP, Dual, Face
from qiskit_optdetect.strategies.cones import Cone
from qiskit_optdetect.strategies.scoring import Form


@dataclass(frozen=True, eq=False)
class PartySubspaces:
    """The smaller problem, and the way back."""

    whole: SDP
    part: SDP
    #: E, as orthonormal rows.
    basis: Array

    @classmethod
    def of(cls, sdp: SDP) -> "PartySubspaces | None":
        """The smaller problem; None if there is no `ppt`, or if the states reach everything."""
        if sdp.form is not Form.CONIC:
            return None
        dim = sdp.states.dim
        # Γ swaps the first party's part of a row index with that of column 0.
        second, first = np.divmod(sdp.cones[0].permutation[::dim], dim)
        grid = np.add.outer(np.unique(first), np.unique(second))
        amplitudes = sdp.states.rows[:, grid]
        of_first, of_second = _reached(amplitudes.swapaxes(1, 2)), _reached(amplitudes)
        size = len(of_first) * len(of_second)
        if size == dim:
            return None
        basis = np.empty((size, dim), amplitudes.dtype)
        basis[:, grid.ravel()] = np.kron(of_first, of_second)

        indices = np.arange(size**2).reshape((len(of_first), len(of_second)) * 2)
        supports = sdp.supports_on(basis)  # Each contains all that E leaves out.
        states = sdp.states.on_basis(basis)
        cone = Cone(indices.swapaxes(0, 2).ravel())
        part = replace(sdp, states=states, supports=supports, cones=(cone,))
        return cls(sdp, part, basis)

    def povm(self, povm: Factors) -> Factors:
        """Extend a POVM to the whole space. The rest goes to the last outcome that occurs."""
        size, dim = self.basis.shape
        rest = dagger(completed(dagger(self.basis), dim)[:, size:])
        owners = np.full(len(rest), povm.owners[-1])
        return povm.with_rows(povm.rows @ self.basis).extended(rest, owners)

    def dual(self, dual: Dual) -> Dual:
        """Extend a dual point, with its face, to the whole space."""
        basis = self.basis
        operator = dagger(basis) @ dual.operator @ basis
        dual = replace(dual, operator=operator, witnesses=self._transposes(dual.witnesses))
        if not dual.face.interiors.size:
            return dual
        rest = np.eye(basis.shape[1]) - dagger(basis) @ basis
        # The rest gets each operator's mean eigenvalue, which leaves its condition number alone.
        means = dual.face.interiors.trace(axis1=1, axis2=2).real / len(basis)
        heights = np.where(means > 0, means, 1)[:, None, None]
        interiors = dagger(basis) @ dual.face.interiors @ basis + heights * rest
        exposers = self._transposes(dual.face.exposers)
        return replace(dual, face=Face(exposers=exposers, interiors=interiors))

    def _transposes(self, operators: Array) -> Array:
        """Extend witnesses or exposers to the whole space, through their partial transposes."""
        return self.whole.images(dagger(self.basis) @ self.part.images(operators) @ self.basis)


def _reached(amplitudes: Array) -> Array:
    """Orthonormal rows that span the last axis."""
    return unit_rows(thin_rows(amplitudes.reshape(-1, amplitudes.shape[-1]), tolerances.SPAN))
