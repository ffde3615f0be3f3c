"""How the bits of a circuit's register become an outcome.

Every decoder works on shots as rows of bits, with bit 0 of the register in column 0.
"""

import numbers
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from qiskit.primitives import BitArray

from qiskit_optdetect.core import independent_bits, tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.exceptions import InvalidInputError

_BATCH_BITS = 2**18  # Decoded at once, each as a float. More would not fit into the cache.


class _DecoderBase(ABC):
    """A decoder gives one of `num_outcomes` outcomes for each value of the register."""

    if TYPE_CHECKING:  # A subclass may have it as a field or as a property.

        @property
        def num_outcomes(self) -> int: ...

    @property
    @abstractmethod
    def num_bits(self) -> int:
        """The size of the register."""

    @property
    @abstractmethod
    def format_version(self) -> int:
        """The first version of the stored formats that can hold it."""

    @abstractmethod
    def outcomes(self, bits: Array, rng: np.random.Generator) -> Array:
        """The outcome of each row of `bits`, which is one shot."""

    @abstractmethod
    def count(self, bits: Array, repeats: Array, rng: np.random.Generator) -> Array:
        """How often each outcome occurs, if each row of `bits` has occurred `repeats` times.

        If the decoder has several rules, they are drawn at random for whole numbers of `repeats`.
        Floats are shared among the rules by their chances.
        """

    def count_array(self, shots: BitArray, rng: np.random.Generator) -> Array:
        """How often each outcome occurs, with the shape of the `shots` in front."""
        bits, once = bits_of_array(shots), np.ones(shots.num_shots, int)
        counts = [self.count(bits[index], once, rng) for index in np.ndindex(shots.shape)]
        return np.reshape(counts, (*shots.shape, self.num_outcomes))

    @abstractmethod
    def stored(self) -> Plain:
        """The decoder's entries in metadata, from which `restored` makes it again."""

    @abstractmethod
    def explained(self) -> Plain:
        """The `stored` entries under sentences that say how to use them, for a file's comments."""


class _RuleBase(_DecoderBase):
    """A *rule* is a decoder that always gives the same outcome for the same bits."""

    @abstractmethod
    def decode(self, bits: Array) -> Array:
        """The outcome of each row of `bits`."""

    def outcomes(self, bits: Array, rng: np.random.Generator) -> Array:
        return self.decode(bits)

    def count(self, bits: Array, repeats: Array, rng: np.random.Generator) -> Array:
        return np.bincount(self.decode(bits), repeats, self.num_outcomes).astype(repeats.dtype)

    def full_table(self) -> Array:
        """The outcome for each value of a small register."""
        values = np.arange(2**self.num_bits)
        return self.decode(values[:, None] >> np.arange(self.num_bits) & 1)


@dataclass(frozen=True, eq=False)
class TableDecoder(_RuleBase):
    """Looks the outcome up. The index is the register's value, or some parities of its bits."""

    table: Array
    num_outcomes: int
    #: For each bit of the index, the register bits whose parity it is. None for the register.
    parities: list[list[int]] | None = None

    @property
    def num_bits(self) -> int:
        if self.parities is None:
            return bits_for(len(self.table))
        return 1 + max(map(max, self.parities))

    @property
    def format_version(self) -> int:
        return 1 if self.parities is None else 2

    @property
    def possible_answers(self) -> Array:
        """The outcomes that some pattern is read as."""
        return np.unique(self.table)

    def flips(self) -> dict[int, int]:
        """For each bit of the register, the bits of the index that it flips when it is 1."""
        if self.parities is None:
            return {bit: 1 << bit for bit in range(self.num_bits)}
        flips = dict.fromkeys(range(self.num_bits), 0)
        for place, bits in enumerate(self.parities):
            for bit in bits:
                flips[bit] ^= 1 << place
        return flips

    def by_outcome(self, by_index: Array) -> Array:
        """Sum the columns of a table that has one for each index, over each outcome's indices."""
        return by_index @ np.eye(self.num_outcomes)[self.table]

    def decode(self, bits: Array) -> Array:
        indices = np.zeros(bits.shape[:-1], np.int64)
        for bit, flipped in self.flips().items():
            indices ^= bits[..., bit] * np.int64(flipped)
        return self.table[indices]

    def stored(self) -> Plain:
        entries: Plain = {"outcomes": self.table.tolist()}
        if self.parities is not None:
            entries["parities"] = [list(bits) for bits in self.parities]
        return entries

    def explained(self) -> Plain:
        if self.parities is None:
            return {"outcome for each value of the register": self.table.tolist()}
        return {
            "bit t of the index is the parity of the register bits in list t": self.parities,
            "outcome for each value of the index": self.table.tolist(),
        }


@dataclass(frozen=True, eq=False)
class LikelihoodDecoder(_RuleBase):
    """Answers with the j of the least expected regret, as `explained` spells out."""

    #: The probability of each value of a bit, as bits by states by 2.
    likelihoods: Array
    #: What each answer is worth, priors included, as states by outcomes.
    gains: Array

    @property
    def num_outcomes(self) -> int:
        return int(self.gains.shape[1])

    @property
    def num_bits(self) -> int:
        return len(self.likelihoods)

    @property
    def format_version(self) -> int:
        return 3

    @property
    def possible_answers(self) -> Array:
        """The outcomes that may be given: those that no other beats for every state."""
        is_beaten = [(column < self.gains.T).all(axis=1).any() for column in self.gains.T]
        return np.flatnonzero(np.logical_not(is_beaten))

    def answers(self, likelihoods: Array) -> Array:
        """The outcome for each row of `likelihoods`, which has one for each state."""
        return independent_bits.best_answers(likelihoods, independent_bits.regrets_of(self.gains))

    def decode(self, bits: Array) -> Array:
        model = independent_bits.Groups(self.likelihoods[..., 1], np.ones(self.num_bits, int))
        rows = bits.reshape(-1, self.num_bits)
        batches = np.array_split(rows, 1 + rows.size // _BATCH_BITS)
        likelihoods = (independent_bits.relative(model.log_likelihoods(each)) for each in batches)
        outcomes = [self.answers(each) for each in likelihoods]
        return np.concatenate(outcomes).reshape(bits.shape[:-1])

    def stored(self) -> Plain:
        return {"likelihoods": self.likelihoods.tolist(), "gains": self.gains.tolist()}

    def explained(self) -> Plain:
        return {
            "L[t][i][b], the probability that bit t is b in state i": self.likelihoods.tolist(),
            "G[i][j]; let R[j] be the sum over i of (max(G[i]) - G[i][j]) times the product over t "
            "of L[t][i][bit t]; the outcome is the first j with R[j] <= "
            f"(1 + {tolerances.LIKELIHOOD_TIE:g}) * min(R)": self.gains.tolist(),
        }


Rule: TypeAlias = TableDecoder | LikelihoodDecoder


@dataclass(frozen=True, eq=False)
class MixedDecoder(_DecoderBase):
    """Draws one of a few rules for each shot, to meet a constraint that lies between them."""

    rules: tuple[Rule, ...]
    chances: Array

    @property
    def num_outcomes(self) -> int:
        return self.rules[0].num_outcomes

    @property
    def num_bits(self) -> int:
        return self.rules[0].num_bits

    @property
    def format_version(self) -> int:
        return 4

    def outcomes(self, bits: Array, rng: np.random.Generator) -> Array:
        drawn = rng.choice(len(self.rules), bits.shape[:-1], p=self.chances)
        outcomes = np.zeros_like(drawn)
        for number, rule in enumerate(self.rules):
            outcomes[drawn == number] = rule.decode(bits[drawn == number])
        return outcomes

    def count(self, bits: Array, repeats: Array, rng: np.random.Generator) -> Array:
        # Shots for which each rule gives the same answer are alike, whatever their bits and order.
        answers = np.stack([rule.decode(bits) for rule in self.rules], axis=1)
        kinds = np.zeros(len(bits), int)
        for column in answers.T:  # Sorting whole rows would take ten times as long.
            codes = kinds * self.num_outcomes + column
            _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
        totals = np.bincount(kinds, repeats).astype(repeats.dtype)
        if repeats.dtype.kind == "f":
            by_rule = np.outer(totals, self.chances)
        else:
            by_rule = rng.multinomial(totals, self.chances)
        counts = np.bincount(answers[first].ravel(), by_rule.ravel(), self.num_outcomes)
        return counts.astype(repeats.dtype)

    def stored(self) -> Plain:
        return {"rules": [rule.stored() for rule in self.rules], "chances": self.chances.tolist()}

    def explained(self) -> Plain:
        entries: Plain = {"for each shot, draw a rule with the chances": self.chances.tolist()}
        for number, rule in enumerate(self.rules):
            entries |= {f"rule {number}: {text}": each for text, each in rule.explained().items()}
        return entries


Decoder: TypeAlias = Rule | MixedDecoder


def rules_of(decoder: Decoder) -> list[tuple[float, Rule]]:
    """Each rule that a decoder may follow for a shot, as a pair of its chance and the rule."""
    if isinstance(decoder, MixedDecoder):
        return list(zip(decoder.chances.tolist(), decoder.rules))
    return [(1.0, decoder)]


def first_rule(decoder: Decoder) -> Rule:
    """One of a decoder's rules. They all read the same patterns, and differ only in the answers."""
    return rules_of(decoder)[0][1]


def restored(entries: Plain, num_outcomes: int) -> Decoder:
    if "rules" in entries:
        rules = tuple(_restored_rule(each, num_outcomes) for each in entries["rules"])
        return MixedDecoder(rules, np.array(entries["chances"]))
    return _restored_rule(entries, num_outcomes)


def _restored_rule(entries: Plain, num_outcomes: int) -> Rule:
    if "likelihoods" in entries:
        return LikelihoodDecoder(np.array(entries["likelihoods"]), np.array(entries["gains"]))
    return TableDecoder(np.array(entries["outcomes"]), num_outcomes, entries.get("parities"))


def bits_of_array(shots: BitArray) -> Array:
    """The rows of bits in a `BitArray`, with its shape in front."""
    return _unpacked(shots.array[..., ::-1], shots.num_bits)


def bits_of_values(values: Sequence[int], num_bits: int) -> Array:
    size = -(-num_bits // 8)
    data = b"".join(value.to_bytes(size, "little") for value in values)
    return _unpacked(np.frombuffer(data, np.uint8).reshape(len(values), size), num_bits)


def _unpacked(little_endian_bytes: Array, num_bits: int) -> Array:
    return np.unpackbits(little_endian_bytes, axis=-1, count=num_bits, bitorder="little")


def register_value(key: Any, num_bits: int, name: str = "counts") -> int:
    """The value that an integer, a bit string or a hexadecimal string stands for."""
    value = -1
    if isinstance(key, numbers.Integral):
        value = int(key)
    elif isinstance(key, str) and len(key) == num_bits and not key.strip("01"):
        value = int(key, 2)
    elif isinstance(key, str) and re.fullmatch("0x[0-9a-fA-F]+", key):
        value = int(key, 16)
    if not 0 <= value < 2**num_bits:
        raise InvalidInputError(
            f"{name} has the key {key!r}, but the measurement writes {num_bits} bits in one "
            "register. Select its bits with qiskit.result.marginal_distribution."
        )
    return value
