"""The checked content of a problem about channels."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, is_non_negative
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import Dims, Space


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """The channels that may be in the box, with their priors and labels."""

    #: For each channel, the Kraus operators of one use, as operator by output by input.
    kraus: tuple[Array, ...]
    inputs: Dims
    outputs: Dims
    priors: Array
    labels: tuple[str, ...]
    #: For each channel, a bound on the diamond norm of what was left out as rounding.
    errors: Array
    uses: int
    #: The user's own gates for each channel, where there are any.
    circuits: tuple[QuantumCircuit | None, ...]
    #: Whether several uses follow one another, instead of standing side by side.
    adaptive: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def input_dim(self) -> int:
        return math.prod(self.inputs)

    @property
    def output_dim(self) -> int:
        return math.prod(self.outputs)

    @property
    def shape(self) -> tuple[int, int]:
        """The dimensions of the input and of the output, for all uses together."""
        return self.input_dim**self.uses, self.output_dim**self.uses

    @property
    def systems(self) -> Dims:
        """The dimensions of the inputs and outputs, in their order in time."""
        return (self.input_dim, self.output_dim) * self.uses if self.adaptive else self.shape

    @property
    def parallel_uses(self) -> int:
        return 1 if self.adaptive else self.uses

    @property
    def are_two_unitaries(self) -> bool:
        return len(self) == sum(map(len, self.kraus)) == 2 and self.input_dim == self.output_dim

    def choi(self) -> Factors:
        """The Choi matrices of all uses together, on the `systems`."""
        stacks = [reduce(np.kron, [kraus] * self.parallel_uses) for kraus in self.kraus]
        blocks = [dagger(stack).reshape(len(stack), -1) for stack in stacks]
        if self.adaptive:
            blocks = [reduce(np.kron, [block] * self.uses) for block in blocks]
        return Factors.from_blocks(blocks)

    def as_source(self, states: Factors, space: Space) -> Source:
        """An ensemble with one of `states` for each channel, with the channel's prior and label."""
        errors = self.uses * self.errors
        return Source(states, space, self.priors, self.labels, errors, np.zeros(len(self)))

    def fault(self) -> str | None:
        """What is wrong with the channels, as in a damaged file; None if they are valid."""
        if not isinstance(self.uses, int) or self.uses < 1:
            return "the number of uses is no positive integer"
        if not isinstance(self.adaptive, bool):
            return "it does not say whether the uses are adaptive"
        if len(self.kraus) != len(self) or not is_non_negative(self.errors, len(self)):
            return "there is not one channel and one error of at least 0 for each label"
        for kraus in self.kraus:
            if kraus.shape[1:] != (self.output_dim, self.input_dim):
                return "the Kraus operators do not fit the subsystems"
            if not is_isometry(kraus.reshape(-1, self.input_dim), tolerances.NORMALISED):
                return "a channel does not preserve the trace"
        return None
