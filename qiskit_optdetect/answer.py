"""The answer of a measurement inside a program: its bits, together with their meaning."""

from __future__ import annotations

import sys
from dataclasses import dataclass

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.primitives import BitArray, PrimitiveResult, PubResult
from qiskit.result import Result

from qiskit_optdetect.core.formats import Plain, require_version
from qiskit_optdetect.core.limits import generator
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.backend_results import counted_values, value_of
from qiskit_optdetect.reporting.tables import printable
from qiskit_optdetect.synthesis.decoding import conditions, decoders
from qiskit_optdetect.synthesis.decoding.decoders import Decoder

FORMAT_VERSION = 1
#: In a program's metadata: a dict with an entry for each answer, under the name of its register.
KEY = "optdetect_answers"


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """What a measurement in a program says. `append_measurement` makes it. Immutable.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_optdetect import POVM, append_measurement
        >>> povm = POVM.from_vectors({"plus": "+", "minus": "-"})
        >>> append_measurement(QuantumCircuit(1), povm, [0])
        <Answer 'answer': one of 'plus', 'minus'>
    """

    _register: ClassicalRegister
    _labels: tuple[str, ...]
    _decoder: Decoder
    #: The index of the register's first bit among those of the program.
    _first_bit: int

    @classmethod
    def of(
        cls, program_or_pub_result: QuantumCircuit | PubResult | Result, name: str = "answer"
    ) -> Answer:
        """The answer that `append_measurement` returned, made again from the program's metadata.

        Args:
            program_or_pub_result: The program, also after `transpile`, QPY or `assign_parameters`.
                A pub's result and the `Result` of `backend.run` carry the same metadata.
            name: The name that `append_measurement` was given.

        Raises:
            InvalidInputError: The metadata has no answer of that name.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_optdetect import append_measurement
            >>> program = QuantumCircuit(1)
            >>> _ = append_measurement(program, OptimalDiscrimination(["0", "+"]).solve(), [0])
            >>> Answer.of(program).labels
            ('0', '+')
        """
        stored = _stored_answers(_single_pub(program_or_pub_result))[0]
        if name not in stored:
            remedy = f"Pass one of the names {list(stored)}."
            if not stored:
                remedy = (
                    "Pass the program that append_measurement changed, or a result of it. "
                    "OpenQASM drops the metadata, and so does composing it into another circuit."
                )
            raise InvalidInputError(f"The metadata has no answer named {name!r}. {remedy}")
        entry = stored[name]
        require_version(entry.get("version"), FORMAT_VERSION, f"The answer {name!r}")
        decoder = decoders.restored(entry["decoder"], len(entry["labels"]))
        register = ClassicalRegister(decoder.num_bits, name)
        return cls(register, tuple(entry["labels"]), decoder, entry["first_bit"])

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each outcome, in the order of their numbers."""
        return self._labels

    @property
    def register(self) -> ClassicalRegister:
        """The raw bits. Their value is in general not the number of the outcome."""
        return self._register

    def equals(self, label: str) -> expr.Expr:
        """The condition that the answer is `label`, for `QuantumCircuit.if_test`.

        Qiskit's `expr.logic_or` and `expr.logic_and` combine such conditions.

        Args:
            label: One of `labels`.

        Raises:
            InvalidInputError: There is no such label, or no such condition. That is so if the
                answer is drawn at random, or comes from the likelihoods of over 12 bits.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_optdetect import append_measurement
            >>> program = QuantumCircuit(2)
            >>> answer = append_measurement(program, OptimalDiscrimination(["0", "+"]).solve(), [0])
            >>> with program.if_test(answer.equals("+")):
            ...     _ = program.x(1)
        """
        if not isinstance(label, str) or label not in self.labels:
            raise InvalidInputError(f"label is {label!r}. Pass one of {self._listed}, as text.")
        is_wanted = np.array([each == label for each in self.labels])
        return conditions.condition(self._decoder, is_wanted, self.register)

    def shots(self, data: PubResult | BitArray | Result, *, seed: int | None = None) -> Array:
        """The number of each shot's outcome, which is its place in `labels`.

        Args:
            data: A pub's result, the register's `BitArray`, or the `Result` of
                ``backend.run(..., memory=True)``.
            seed: Makes the draws repeatable, if the answer is drawn at random. Leave it out if you
                decode a few shots at a time.

        Returns:
            Integers, with the pub's shape in front of the shots. A `Result` of several circuits
            has an axis for those.

        Raises:
            InvalidInputError: `data` lacks the register or the single shots, or belongs to another
                measurement.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit.primitives import StatevectorSampler
            >>> from qiskit_optdetect import append_measurement
            >>> program = QuantumCircuit(1)
            >>> answer = append_measurement(program, OptimalDiscrimination(["1", "0"]).solve(), [0])
            >>> answer.shots(StatevectorSampler().run([program], shots=3).result()[0])
            array([1, 1, 1])
        """
        data = self._checked(data)
        if not isinstance(data, Result):
            return self._decoder.outcomes(decoders.bits_of_array(data), generator(seed))
        bits = [self._memory(data, index) for index in range(len(data.results))]
        return self._decoder.outcomes(np.array(bits) if bits[1:] else bits[0], generator(seed))

    def counts(
        self, data: PubResult | BitArray | Result, *, seed: int | None = None
    ) -> dict[str, int] | dict[str, Array]:
        """How often each label was the answer.

        Args:
            data: A pub's result, the register's `BitArray`, or the `Result` of `backend.run`.
            seed: Makes the draws repeatable, if the answer is drawn at random. Leave it out if you
                decode a few shots at a time.

        Returns:
            A count for every label. For a sweep, each is an array of the pub's shape.

        Raises:
            InvalidInputError: `data` lacks the register, or belongs to another measurement.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit.primitives import StatevectorSampler
            >>> from qiskit_optdetect import append_measurement
            >>> program = QuantumCircuit(1)
            >>> answer = append_measurement(program, OptimalDiscrimination(["1", "0"]).solve(), [0])
            >>> answer.counts(StatevectorSampler().run([program], shots=3).result()[0])
            {'1': 0, '0': 3}
        """
        data = self._checked(data)
        if isinstance(data, Result):
            rng, rows = generator(seed), []
            for index in range(len(data.results)):
                values = counted_values(data, index)
                bits, repeats = self._bits(list(values), data, index), np.array([*values.values()])
                rows.append(self._decoder.count(bits, repeats, rng))
            table = np.array(rows) if rows[1:] else rows[0]
        else:
            table = self._decoder.count_array(data, generator(seed))
        totals: Plain = dict.fromkeys(self.labels, 0)
        for label, counts in zip(self.labels, np.moveaxis(table, -1, 0)):
            totals[label] = totals[label] + (counts if counts.ndim else int(counts))
        return totals

    def __repr__(self) -> str:
        return printable(f"<Answer {self.register.name!r}: one of {self._listed}>", sys.stdout)

    @property
    def _listed(self) -> str:
        return ", ".join([*map(repr, self.labels[:8]), *["..."] * (len(self.labels) > 8)])

    def _stored(self) -> Plain:
        """Its entry in a program's metadata."""
        return {
            "version": FORMAT_VERSION,
            "labels": list(self.labels),
            "decoder": self._decoder.stored(),
            "first_bit": self._first_bit,
        }

    def _checked(self, data: object) -> BitArray | Result:
        """The register's bits or a whole `Result`, unless they belong to another measurement."""
        data, name, own = _single_pub(data), self.register.name, self._stored()
        if not isinstance(data, PubResult | BitArray | Result):
            raise InvalidInputError(
                f"data is a {type(data).__name__}. Pass sampler.run(...).result()[0], or "
                "backend.run(...).result() itself."
            )
        for stored in _stored_answers(data):
            if any(stored.get(name, own)[key] != own[key] for key in ("labels", "decoder")):
                raise InvalidInputError(
                    f"data comes from a program whose {name!r} is another measurement. Pass each "
                    "program's own result, and read it with Answer.of(data)."
                )
        if isinstance(data, PubResult):
            self._require_register({key: data.data[key].num_bits for key in data.data})
            return data.data[name]
        if isinstance(data, BitArray):
            self._require_register({name: data.num_bits})
        return data

    def _require_register(self, sizes: dict[str, int]) -> None:
        name, size = self.register.name, self.register.size
        if sizes.get(name) != size:
            raise InvalidInputError(
                f"This answer is in the register {name!r} of {size} bits, but data has registers "
                f"of the sizes {sizes}. Pass a result of the program that it was appended to."
            )

    def _memory(self, result: Result, index: int) -> Array:
        """The register's bits in each shot of one circuit."""
        memory = result.data(index).get("memory")
        if memory is None:
            raise InvalidInputError("data has no single shots. Pass memory=True to backend.run.")
        places = {key: place for place, key in enumerate(dict.fromkeys(memory))}
        bits: Array = self._bits([*map(value_of, places)], result, index)
        return bits.take([places[key] for key in memory], axis=0)

    def _bits(self, values: list[int], result: Result, index: int) -> Array:
        """The register's bits in some `values` of all bits of one circuit."""
        header, start = result.results[index].header or {}, self._first_bit
        sizes = dict(header.get("creg_sizes", ()))
        if sizes:
            self._require_register(sizes)
        # The registers give the place also after the program has been composed into another one.
        if sizes and sum(sizes.values()) == header.get("memory_slots"):
            start = sum([*sizes.values()][: [*sizes].index(self.register.name)])
        size = self.register.size
        return decoders.bits_of_values([(value >> start) % 2**size for value in values], size)


def _single_pub(data: object) -> object:
    """A job's whole result stands for its pub, if it has only one."""
    if not isinstance(data, PrimitiveResult):
        return data
    if len(data) != 1:
        raise InvalidInputError(f"data has {len(data)} pubs. Pass one of them, as data[0].")
    return data[0]


def _stored_answers(data: object) -> list[Plain]:
    """The answers in the metadata of each circuit that `data` is, or comes from."""
    if isinstance(data, Result):
        found = [(each.header or {}).get("metadata") for each in data.results]
    elif isinstance(data, PubResult):
        found = [data.metadata.get("circuit_metadata")]
    else:
        found = [getattr(data, "metadata", None)]
    return [(metadata or {}).get(KEY, {}) for metadata in found]
