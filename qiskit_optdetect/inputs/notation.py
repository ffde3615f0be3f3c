"""Kets as textbooks write them, and Qiskit's standard gates by their names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Statevector

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import numbers
from qiskit_optdetect.inputs.states import preparations

#: Turns the six polarisations into Qiskit's labels.
POLARISATIONS = str.maketrans("HVDARL", "01+-rl")
_KET = re.compile(r"\|\s*([^|>⟩〉\s]+)\s*[>⟩〉]")
_CALL = re.compile(r"\s*(\w+)\s*(?:\((.*)\))?\s*")
_FIRST_SYMBOL = 0xE000  # Unicode's private characters stand for kets in a formula.
_MAX_KETS = 4096
_OTHER_NAMES = {"cnot": "cx", "toffoli": "ccx", "i": "id"}


def is_label(text: str) -> bool:
    """Whether `Statevector.from_label` takes `text`."""
    return bool(text) and set(text) <= set("01+-rl")


@dataclass(frozen=True)
class _Sum:
    """Labels with their amplitudes. It has the arithmetic of kets, and refuses any other."""

    terms: dict[str, complex]

    def __add__(self, other: "_Sum") -> "_Sum":
        labels = {**self.terms, **other.terms}
        return _Sum({each: self.terms.get(each, 0) + other.terms.get(each, 0) for each in labels})

    def __neg__(self) -> "_Sum":
        return self * -1

    def __mul__(self, other: "_Sum | complex") -> "_Sum":
        factors = other.terms if isinstance(other, _Sum) else {"": other}
        if len(self.terms) * len(factors) > _MAX_KETS:
            raise ValueError
        return _Sum({a + b: x * y for a, x in self.terms.items() for b, y in factors.items()})

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "_Sum":
        return self * (1 / divisor)


def levels(items: Sequence[object]) -> int:
    """The dimension of each subsystem in typed states: 2, or more if a ket has a higher digit."""
    kets = [label for item in items if isinstance(item, str) for label in _KET.findall(item)]
    return 1 + max(map(int, re.findall("[1-9]", "".join(kets))), default=1)


def ket(text: str, name: str, levels: int = 2) -> str | Array | Statevector | None:
    """The label or the amplitudes that `text` spells; None if it is no label and has no ket."""
    if is_label(text) or re.fullmatch("[HVDARL]{1,2}", text):
        terms = {text.translate(POLARISATIONS): 1 + 0j}
    else:
        *parts, rest = _KET.split(text.translate(numbers.PLAIN_SIGNS))
        if not parts:
            return None
        labels = [label.translate(POLARISATIONS) for label in parts[1::2]]
        symbols = {chr(_FIRST_SYMBOL + i): _Sum({label: 1}) for i, label in enumerate(labels)}
        formula = "".join(before + symbol for before, symbol in zip(parts[::2], symbols)) + rest
        found = numbers.evaluated(formula.replace("⊗", "*"), symbols)
        is_state = isinstance(found, _Sum) and len(set(map(len, found.terms))) == 1
        if not is_state or not re.fullmatch(f"[-+rl0-{min(levels - 1, 9)}]+", "".join(labels)):
            raise InvalidInputError(
                f"{name} is no ket. Write it as |0+>, 0.6|0>+0.8i|1> or (|00>+|11>)/sqrt(2), with "
                "labels of one length that consist of digits, + - r l or H V D A R L."
            )
        terms = found.terms
    if levels == 2 and list(terms.values()) == [1]:
        return str(*terms)
    width = len(min(terms))
    preparations.require_ket_memory(math.ceil(width * math.log2(levels)), name)
    total = sum(
        amplitude * reduce(np.kron, (_subsystem(letter, levels) for letter in label))
        for label, amplitude in terms.items()
    )
    return np.reshape(total, (-1, 1)) if levels == 2 else Statevector(total, (levels,) * width)


def _subsystem(letter: str, levels: int) -> Array:
    if letter.isdigit():
        return np.eye(1, levels, int(letter), dtype=complex).ravel()
    qubit: Array = Statevector.from_label(letter).data
    return np.pad(qubit, (0, levels - 2))


def gate(text: str) -> Gate | None:
    """The standard gate that `text` names in any case, as in "CX" or "rx(pi/8)"; else None."""
    call = _CALL.fullmatch(text)
    name = call[1].lower() if call else ""
    template = get_standard_gate_name_mapping().get(_OTHER_NAMES.get(name, name))
    if call is None or not isinstance(template, Gate) or not template.num_qubits:
        return None
    angles = [numbers.evaluated(each) for each in call[2].split(",")] if call[2] else []
    if len(angles) != len(template.params) or any(a is None or a.imag for a in angles):
        raise InvalidInputError(
            f"{text!r} does not fit the gate {template.name}, which takes {len(template.params)} "
            "angle(s). Give them in radians, as in rx(0.1) or rx(pi/8)."
        )
    return template.base_class(*(angle.real for angle in angles))
