"""Solved channels: the record that their result, certificate, circuits and storage read."""

from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.model.scheme import Scheme
from qiskit_optdetect.solvers.channels.bounds import ChannelBound, TesterBound
from qiskit_optdetect.solvers.solved import Solved


@dataclass(frozen=True, eq=False)
class SolvedChannels:
    """A scheme, the solved problem of the states that it gives, and a bound on all schemes."""

    channels: ChannelSet
    scheme: Scheme
    detector: Solved
    bound: ChannelBound
    #: The most reference qubits that the user allows. The bound is for any number of them.
    reference_limit: int | None = None

    @property
    def dual_bound(self) -> float:
        value = self.bound.value
        if isinstance(self.bound, TesterBound):
            value += self.bound.dual.hidden_by_rounding(self.detector.scoring)
        return max(self.detector.primal_value, value)

    @property
    def bounds(self) -> list[float]:
        """The best objective lies between these."""
        sign = self.detector.scoring.sign
        return sorted(sign * each for each in (self.detector.primal_value, self.dual_bound))

    @property
    def gap(self) -> float:
        return self.dual_bound - self.detector.primal_value

    def dense_dual(self) -> Array:
        return self.bound.dense_dual(self.detector)

    def fault(self) -> str | None:
        """Why `bounds` do not hold, recomputed from the channels; None if they do."""
        return (
            self.channels.fault()
            or self.scheme.fault(self.channels)
            or self._experiment_fault()
            or self._bound_fault()
            or self.detector.fault()
        )

    def _experiment_fault(self) -> str | None:
        if self.reference_limit is not None and self.scheme.reference_qubits > self.reference_limit:
            return "the probe has more reference qubits than were allowed"
        true, used = self.scheme.outputs(self.channels), self.detector.source
        for pair in zip(true.states.blocks(), used.states.blocks(), strict=True):
            _, on_span, _ = Factors.from_blocks(pair).on_span()
            first, second = on_span.dense()
            if np.abs(first - second).max() > tolerances.ROUNDING * self.channels.uses**0.5:
                return "the detector was made for other states than the probe gives"
        if not np.array_equal(true.priors, used.priors):
            return "the detector was made for other priors"
        return None

    def _bound_fault(self) -> str | None:
        scoring = self.detector.scoring
        # As for states, a constraint that holds only to rounding can gain the root of that.
        allowed = scoring.rounding
        if scoring.constraints or scoring.supports is not None:
            allowed += tolerances.CONIC_WARNING * scoring.scale
        if self.detector.primal_value > self.bound.value + allowed:
            return "the experiment exceeds the bound"
        proved = self.bound.recomputed(self.channels, self.detector)
        if not proved <= max(self.detector.primal_value, self.bound.value) + scoring.rounding:
            return "the dual point does not prove the stated bound"
        return None
