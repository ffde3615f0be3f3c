"""What is done around the box before the measurement, and the states that come out of that."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, bits_for, is_isometry, row_weights, thin_rows
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import Dims, Space


class Between(NamedTuple):
    """What happens between two adaptive uses."""

    #: From the reference and the output to the reference, which may grow, and the next input.
    isometry: Array
    #: After how many uses in a row it is applied.
    repeats: int = 1


@dataclass(frozen=True, eq=False)
class Scheme:
    """A probe, and for adaptive uses the steps between them.

    The *reference* is all that stays outside the box, and has whole qubits.
    """

    #: The amplitudes, as reference by input. A mixed probe has one such matrix for each pure part.
    probe: Array
    steps: tuple[Between, ...] = ()

    @property
    def parts(self) -> Array:
        """The probe, as pure parts by reference by input."""
        return self.probe.reshape(-1, *self.probe.shape[-2:])

    @property
    def reference_qubits(self) -> int:
        """How many qubits the reference has at the end, where it is largest."""
        first_dim, input_dim = self.probe.shape[-2:]
        return bits_for(len(self.steps[-1].isometry) // input_dim if self.steps else first_dim)

    def probe_dims(self, channels: ChannelSet) -> Dims:
        """The subsystems of the probe: the first inputs, and then the reference."""
        return channels.inputs * channels.parallel_uses + (2,) * bits_for(self.probe.shape[-2])

    def outputs(self, channels: ChannelSet) -> Source:
        """The states that come out, on the channels' last outputs and then the reference."""
        if channels.adaptive:
            blocks = [self._in_turn(kraus).conj() for kraus in channels.kraus]
        else:
            blocks = self._side_by_side(channels.choi())
        dims = channels.outputs * channels.parallel_uses + (2,) * self.reference_qubits
        return channels.as_source(Factors.from_blocks(blocks), Space(dims))

    def _side_by_side(self, choi: Factors) -> list[Array]:
        parts = self.parts
        _, reference_dim, input_dim = parts.shape
        # Kraus operators are independent, and a pure probe of full rank keeps them so.
        has_full_rank = (
            self.probe.shape == (input_dim, input_dim)
            and np.linalg.cond(self.probe) < 1 / tolerances.PROBE_SPREAD
        )
        blocks = []
        for block in choi.blocks():
            rows = parts.conj()[:, None] @ block.reshape(len(block), input_dim, -1)
            rows = rows.reshape(-1, reference_dim * rows.shape[-1])
            blocks.append(
                rows if has_full_rank or len(rows) == 1 else thin_rows(rows, tolerances.SPAN)
            )
        return blocks

    def _in_turn(self, kraus: Array) -> Array:
        """The output after all adaptive uses, as one ket for each independent Kraus operator."""
        kets = _after_use(self.parts, kraus)
        for isometry, repeats in self.steps:
            for _ in range(repeats):
                inputs = (kets @ isometry.T).reshape(len(kets), -1, kraus.shape[2])
                kets = _after_use(inputs, kraus)
        normalised: Array = kets / np.sqrt(row_weights(kets).sum())
        return normalised

    def fault(self, channels: ChannelSet) -> str | None:
        """Why the scheme does not fit these channels, as in a damaged file; None if it fits."""
        if abs(np.linalg.norm(self.probe) - 1) > tolerances.ROUNDING:
            return "the probe is not normalised"
        num_steps = channels.uses - channels.parallel_uses if channels.adaptive else 0
        repeats = [step.repeats for step in self.steps]
        if sum(repeats) != num_steps or min(repeats, default=1) < 1:
            return "there is not one step between each two uses"
        if not all(is_isometry(step.isometry) for step in self.steps):
            return "a step between the uses is no isometry"
        return None


def _after_use(inputs: Array, kraus: Array) -> Array:
    """Send kets, as rows by reference by input, through one use. Returns the kets that come out."""
    kets = (inputs[:, None] @ kraus.swapaxes(1, 2)).reshape(len(inputs) * len(kraus), -1)
    return kets if len(kets) == 1 else thin_rows(kets, tolerances.SPAN)
