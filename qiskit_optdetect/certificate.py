"""The proof that a measurement is optimal."""

from __future__ import annotations

from dataclasses import dataclass

from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.solved import Solved


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Two bounds on the best possible objective: one from the POVM, and one from duality.

    For minimum error, any operator X with X ≥ p_i ρ_i for all i proves that no measurement succeeds
    more often than Tr X. The bound allows for whatever was dropped from the states as rounding.

    For channels with the Choi matrices J_i, any Y with Y ≥ p_i J_i proves that no probe and no
    measurement succeed more often than the largest eigenvalue of Tr_out Y.

    Example:
        >>> certificate = OptimalDiscrimination(["0", "+", "1"]).solve().certificate
        >>> certificate.gap <= 1e-9 and certificate.check()
        True
    """

    _solved: Solved | SolvedChannels

    def __repr__(self) -> str:
        return f"<Certificate: upper_bound={self.upper_bound:.12g}, gap={self.gap:.1e}>"

    @property
    def upper_bound(self) -> float:
        """The optimum is no higher than this.

        It comes from the dual operator. `BayesCost` is minimised, so there it is the POVM's own
        cost.
        """
        return self._solved.bounds[1]

    @property
    def lower_bound(self) -> float:
        """The optimum is no lower than this.

        It is the POVM's own value. `BayesCost` is minimised, so there it comes from the dual
        operator.
        """
        return self._solved.bounds[0]

    @property
    def gap(self) -> float:
        """How much better than the POVM any measurement could be."""
        return self.upper_bound - self.lower_bound

    @property
    def dual(self) -> Array:
        """The dual operator as a matrix. For minimum error it is the X with X ≥ p_i ρ_i.

        For channels it is Y. If the probe is fixed, or if the angle between two unitaries is the
        proof, it is the X for the states that come out of the box. For a one-way protocol whose
        first party is a qubit, it may be an operator on that qubit alone.

        Raises:
            InvalidInputError: It does not fit in memory.
        """
        return read_only(self._solved.dense_dual())

    def check(self) -> bool:
        """Recheck both bounds from the states, trusting nothing that a solver said.

        Returns:
            True. A failure raises, so that it cannot be overlooked.

        Raises:
            OptDetectError: The POVM or the dual point is infeasible, or a bound is misstated.

        Example:
            >>> OptimalDiscrimination(["0", "+"]).solve().certificate.check()
            True
        """
        fault = self._solved.fault()
        if fault:
            raise OptDetectError(f"The certificate does not hold: {fault}. Solve the problem anew.")
        return True
