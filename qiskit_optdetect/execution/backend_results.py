"""The bits in the `Result` of `backend.run`, whose form differs from one provider to the next."""

from collections import Counter

from qiskit.exceptions import QiskitError
from qiskit.result import Result


def value_of(key: str) -> int:
    """The value of all classical bits, from a hexadecimal string or a bit string."""
    return int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)


def counted_values(result: Result, index: int) -> dict[int, int]:
    """How often each value occurred in one circuit. Providers send counts or single shots."""
    try:
        counts = result.get_counts(index)
        # Qiskit's bit strings are cut short if some bits are in no register.
        counts = getattr(counts, "hex_raw", None) or counts
    except QiskitError:
        counts = Counter(result.data(index)["memory"])
    values: Counter[int] = Counter()
    for key, count in counts.items():
        values[value_of(key)] += count
    return values
