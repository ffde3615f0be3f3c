"""The condition "the answer is one of these outcomes", as an expression in the register's bits.

The condition is a truth table over the bits of a decoder's index. Splitting the table on its
highest bit gives two halves. A bit whose halves are equal is left out, one whose halves are
opposite enters by XOR, and any other selects a half. So parities and tables need no separate ways.
Only single bits and logical operators are used, which IBM's devices run at any size of register.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import ClassicalRegister
from qiskit.circuit.classical import expr

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, TableDecoder, rules_of

# A rule of likelihoods is written out for up to this many bits, which can take 1,000 terms.
_MAX_LISTED_BITS = 12


def condition(decoder: Decoder, is_wanted: Array, register: ClassicalRegister) -> expr.Expr:
    """Whether the `register` stands for an outcome for which `is_wanted` is true."""
    rules = [rule for chance, rule in rules_of(decoder) if chance]
    parities = [[bit] for bit in range(decoder.num_bits)]
    tables = [rule.table for rule in rules if isinstance(rule, TableDecoder)]
    if isinstance(rules[0], TableDecoder):
        parities = rules[0].parities or parities
    elif decoder.num_bits <= _MAX_LISTED_BITS:
        tables = [rule.full_table() for rule in rules]
    else:
        raise InvalidInputError(
            f"This answer comes from the likelihoods of {decoder.num_bits} bits, and a condition "
            f"can list those of at most {_MAX_LISTED_BITS}. To branch on the answer, append the "
            "exact circuit. answer.shots(data) gives the answers after the run."
        )
    truths = is_wanted[np.array(tables)]
    if (truths != truths[0]).any():
        raise InvalidInputError(
            "For some bit patterns this answer is drawn at random after the run, to keep the "
            "strategy's constraint, so no condition on the bits gives it. To branch on the answer, "
            "append the exact circuit. answer.shots(data) gives the answers after the run."
        )
    if truths.all() or not truths.any():  # Qiskit's tools expect a condition to read some bit.
        combine = expr.logic_or if truths.all() else expr.logic_and
        return combine(register[0], expr.logic_not(register[0]))
    index_bits = [_parity([expr.lift(register[bit]) for bit in bits]) for bits in parities]
    return _expression(truths[0], index_bits)


def _parity(bits: Sequence[expr.Expr]) -> expr.Expr:
    """A balanced tree, because Qiskit follows an expression by recursion."""
    half = len(bits) // 2
    return expr.bit_xor(_parity(bits[:half]), _parity(bits[half:])) if half else bits[0]


def _expression(truth: Array, bits: Sequence[expr.Expr]) -> expr.Expr:
    """The expression for a truth table that is not constant. Bit 0 of its index comes first."""
    *lower, bit = bits
    if_zero, if_one = np.split(truth, 2)
    if (if_zero == if_one).all():
        return _expression(if_zero, lower)
    if (if_zero != if_one).all() and if_zero.any() and if_one.any():
        return expr.bit_xor(bit, _expression(if_zero, lower))
    terms = [
        test if half.all() else expr.logic_and(test, _expression(half, lower))
        for test, half in ((expr.logic_not(bit), if_zero), (bit, if_one))
        if half.any()
    ]
    return expr.logic_or(*terms) if len(terms) == 2 else terms[0]
