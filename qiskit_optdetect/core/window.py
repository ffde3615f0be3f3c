"""Simulate a wide circuit while holding only the few qubits that are in play.

A qubit joins the *window* just before its first step, and is traced out after its last. A
classical bit is kept only until the last step that writes or reads it. Its value then goes into
the *index*, which is the number that a decoder looks up in its table.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from qiskit_optdetect.core.scheduling import bits_of, last_steps
from qiskit_optdetect.core.simulation import Step


class TooWideError(Exception):
    """So many qubits or bits are in play at once that the window would not fit in memory."""


class Window(ABC):
    """The qubits in play. A subclass decides how their state is stored."""

    def __init__(self, held: Sequence[int] = ()) -> None:
        #: The qubits in the window, from the least significant one on.
        self.held = list(held)

    def follow(self, sequence: list[Step], flips: Mapping[int, int]) -> None:
        """Apply all steps, and trace out every qubit.

        Args:
            flips: For each classical bit, the bits of the index that it flips when it is 1.

        Raises:
            TooWideError: The window has grown too large.
        """
        last_of_qubit = last_steps(sequence)
        bits = [bits_of(step) for step in sequence]
        last_of_bit = {bit: time for time, used in enumerate(bits) for bit in used}
        for time, step in enumerate(sequence):
            for qubit in step.qubits:
                if qubit not in self.held:
                    self.take_in(qubit)
            self.apply(step)
            for bit in bits[time]:
                if last_of_bit[bit] == time:
                    self.move_into_index(bit, flips.get(bit, 0))
            for qubit in step.qubits:
                if last_of_qubit[qubit] == time:
                    self.trace_out(qubit)
        for qubit in list(self.held):
            self.trace_out(qubit)

    @abstractmethod
    def take_in(self, qubit: int) -> None:
        """Add a qubit to those that are `held`."""

    @abstractmethod
    def apply(self, step: Step) -> None:
        """Apply a step whose qubits are all held."""

    @abstractmethod
    def move_into_index(self, bit: int, flips: int) -> None:
        """Forget a classical bit. Where it was 1, the bits `flips` of the index are flipped."""

    @abstractmethod
    def trace_out(self, qubit: int) -> None:
        """Remove a qubit from those that are `held`."""
