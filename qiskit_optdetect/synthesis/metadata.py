"""A `MeasurementCircuit` as the dict that users' circuits carry, and back; and `decode_counts`.

docs/reference/formats.md lists the keys. No other module knows them.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.primitives import BitArray
from qiskit.result import ProbDistribution, QuasiDistribution

from qiskit_optdetect.core.formats import Plain, require_version
from qiskit_optdetect.core.limits import generator
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.synthesis.decoding import decoders
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, MixedDecoder
from qiskit_optdetect.synthesis.record import MeasurementCircuit, Performance, Tuning

FORMAT_VERSION = 4
_VERSION_KEY = "optdetect_format"
_TUNING_KEYS = [f"measured_{name}" for name in Tuning._fields]


def exported(record: MeasurementCircuit, labels: tuple[str, ...]) -> QuantumCircuit:
    """A circuit that the user may change, with the record and its outcomes' labels as metadata."""
    circuit = record.circuit.copy()
    circuit.metadata = as_dict(replace(record, labels=labels))
    return circuit


def as_dict(record: MeasurementCircuit) -> Plain:
    entries = {
        _VERSION_KEY: record.decoder.format_version,
        "method": record.method,
        "family": record.family,
        "exact": record.exact,
        "num_system_qubits": record.num_system_qubits,
        "num_outcomes": record.decoder.num_outcomes,
        **record.decoder.stored(),
        "two_qubit_gates": record.two_qubit_gates,
        "layout": None if record.layout is None else list(record.layout),
    }
    lists = {"signature": record.signature, "labels": record.labels}
    optional: Plain = {key: list(values) for key, values in lists.items() if values}
    if record.performance is not None:
        optional.update(record.performance._asdict())
        confusion = optional.pop("confusion")
        optional["confusion_matrix"] = None if confusion is None else confusion.tolist()
    if record.tuning is not None:
        plain = record.tuning._replace(counts=record.tuning.counts.tolist())
        optional.update(zip(_TUNING_KEYS, plain))
    entries.update({key: value for key, value in optional.items() if value is not None})
    return entries


def has_record(circuit: object) -> bool:
    entries = getattr(circuit, "metadata", None)
    return isinstance(entries, dict) and _VERSION_KEY in entries


def imported(circuit: QuantumCircuit | Instruction) -> MeasurementCircuit:
    """The record of a circuit or an instruction that this package made."""
    circuit = _with_record(circuit)
    entries = circuit.metadata
    return MeasurementCircuit(
        circuit,
        decoders.restored(entries, entries["num_outcomes"]),
        entries["num_system_qubits"],
        entries["method"],
        exact=entries.get("exact", False),
        family=entries.get("family") or _family_in_older_metadata(entries),
        layout=entries["layout"] and tuple(entries["layout"]),
        performance=_performance(entries),
        signature=entries.get("signature"),
        tuning=_tuning(entries),
        labels=tuple(entries["labels"]) if "labels" in entries else None,
    )


def _family_in_older_metadata(entries: Plain) -> str:
    if "likelihoods" in entries:
        return "gate-free"
    is_hashed = isinstance(entries.get("signature", [0.0])[0], int)
    return "chain" if is_hashed or entries["method"] == "chain" else "dense"


def _with_record(circuit: QuantumCircuit | Instruction) -> QuantumCircuit:
    if hasattr(circuit, "_box"):  # A POVM, which `append` turns into its box.
        circuit = circuit._box.for_decoding()
    if isinstance(circuit, Instruction):
        circuit = circuit.definition
    if not has_record(circuit):
        raise InvalidInputError(
            "circuit has no outcome table in its metadata. Pass what to_circuit() or "
            "to_instruction() returned, not a program that it was composed into or read from QASM."
        )
    require_version(circuit.metadata[_VERSION_KEY], FORMAT_VERSION, "The circuit's metadata")
    return circuit


def users_table(circuit: QuantumCircuit) -> object:
    """The table that a user has put into the metadata of a circuit of their own, if any."""
    return circuit.metadata.get("outcomes")


def users_system_qubits(circuit: QuantumCircuit) -> int | None:
    """The number of system qubits that a user has put into a circuit's metadata, if any."""
    count = circuit.metadata.get("num_system_qubits")
    return None if count is None else int(count)


def _performance(entries: Plain) -> Performance | None:
    if "success_probability" not in entries:
        return None
    confusion = entries.get("confusion_matrix")
    performance = Performance(*(entries.get(name) for name in Performance._fields))  # type: ignore[arg-type]
    return performance._replace(confusion=None if confusion is None else np.array(confusion))


def _tuning(entries: Plain) -> Tuning | None:
    if not all(key in entries for key in _TUNING_KEYS):
        return None
    tuning = Tuning(*(entries[key] for key in _TUNING_KEYS))
    return tuning._replace(counts=np.array(tuning.counts))


def decode_counts(
    circuit: QuantumCircuit | Instruction,
    counts: Mapping[str, float] | Mapping[int, float] | BitArray | Iterable[str | int],
    *,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Count outcomes instead of bit patterns.

    Every pattern belongs to some outcome, also those that only noise produces. A circuit that was
    made to keep a constraint may have several rules, of which one is drawn for each shot.

    Args:
        circuit: What `to_circuit` or `to_instruction` returned. A transpiled copy works too.
            A `POVM` stands for its `to_instruction()`, which is what `append` puts into a program.
            You get a warning if the counts may come from a circuit with another table.
        counts: The counts of that circuit's own bits: a `BitArray`, a dict whose keys are
            bit strings, hexadecimal strings or integers, or a list with one such key for each
            shot. A dict may hold mitigated counts or quasi-probabilities.
        seed: Makes the draws of a circuit with several rules repeatable. If you decode a few
            shots at a time, leave it out, or pass one `numpy.random.Generator` to all calls.

    Returns:
        Integers by outcome, or floats if the counts are no whole numbers. A `BitArray` with a shape
        keeps it, in front.

    Raises:
        InvalidInputError: The circuit has no table, or the counts are for other bits.

    Example:
        >>> circuit = OptimalDiscrimination(["0", "+", "1"], [0.1, 0.6, 0.3]).solve().to_circuit()
        >>> decode_counts(circuit, {"0": 3, "1": 7}).tolist()
        [0, 3, 7]
    """
    if isinstance(counts, QuantumCircuit | Instruction):
        raise InvalidInputError("The arguments are swapped. Call decode_counts(circuit, counts).")
    entries = _with_record(circuit).metadata
    decoder = decoders.restored(entries, entries["num_outcomes"])
    rng = seed if isinstance(seed, np.random.Generator) else generator(seed)
    if isinstance(counts, BitArray):
        if counts.num_bits != decoder.num_bits:
            raise InvalidInputError(
                f"counts has {counts.num_bits} bits, but the measurement writes "
                f"{decoder.num_bits}. Select its bits with BitArray.slice_bits."
            )
        return decoder.count_array(counts, rng)
    is_list = isinstance(counts, Iterable) and not isinstance(counts, str | bytes)
    if not isinstance(counts, Mapping) and (not is_list or hasattr(counts, "keys")):
        raise InvalidInputError(
            f"counts is a {type(counts).__name__}. Pass a dict, a BitArray or a list of shots."
        )
    values = [decoders.register_value(key, decoder.num_bits) for key in counts]
    is_dict = isinstance(counts, Mapping)
    repeats = _repeats(decoder, counts) if is_dict else np.ones(len(values), int)
    return decoder.count(decoders.bits_of_values(values, decoder.num_bits), repeats, rng)


def _repeats(decoder: Decoder, counts: Any) -> Array:
    """The values of a dict: as integers if they count shots, and otherwise as floats."""
    for key, count in counts.items():
        is_number = isinstance(count, numbers.Real) and math.isfinite(count)
        if not is_number or (isinstance(count, numbers.Integral) and count < 0):
            raise InvalidInputError(
                f"counts[{key!r}] is {count!r}. Pass a number of shots or a quasi-probability."
            )
    weights = np.array(list(counts.values()), float)
    is_distribution = isinstance(counts, QuasiDistribution | ProbDistribution)
    are_shots = not (is_distribution or (weights % 1).any() or (weights < 0).any())
    # The probability 1.0 is no single shot, for which a rule would have to be drawn.
    if isinstance(decoder, MixedDecoder):
        are_shots = all(isinstance(count, numbers.Integral) for count in counts.values())
    return weights.astype(int) if are_shots else weights
