"""What the command prints and writes."""

import io
import json
import os
from pathlib import Path

from qiskit import QuantumCircuit, QuantumRegister, qasm3, qpy

from qiskit_optdetect.channels import AnyResult, ChannelResult
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array, polar
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.reporting import console, summaries
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.strategies import MinimumError
from qiskit_optdetect.synthesis import metadata
from qiskit_optdetect.synthesis.readable.named_gates import in_named_gates

FORMAT_VERSION = 1
_RESULT_KEYS = (
    "strategy",
    "solver",
    "labels",
    "priors",
    "objective_value",
    "success_probability",
    "error_probability",
    "inconclusive_probability",
    "lower_bound",
    "upper_bound",
    "gap",
)
_RUN_KEYS = (
    "shots",
    "success_rate",
    "confidence_interval",
    "predicted",
    "objective_value",
    "error_rate",
    "inconclusive_rate",
    "p_value",
    "consistent",
)
_MAX_DRAWN = 40
_MAX_ENTRIES = 2**18  # About ten megabytes of JSON.


def require_writable(circuit: Path | None, plot: Path | None, saved: Path | None) -> None:
    """Refuse output paths that cannot work, before any time is spent."""
    if saved and os.path.realpath(saved) in (os.path.realpath(p) for p in (circuit, plot) if p):
        raise InvalidInputError(f"{saved} is named for two outputs. Give each its own file.")
    kinds = (circuit, (".qasm", ".qpy")), (plot, (".png", ".svg", ".pdf")), (saved, ())
    for path, endings in kinds:
        if path is None:
            continue
        if endings and path.suffix.lower() not in endings:
            raise InvalidInputError(f"{path} has an unknown ending. Use {' or '.join(endings)}.")
        has_folder = os.path.isdir(path.parent) and os.access(path.parent, os.W_OK)
        if os.path.isdir(path) or not has_folder:
            raise InvalidInputError(f"Cannot write {path}. Name a file in a writable folder.")


def circuit_file(circuit: QuantumCircuit, result: AnyResult, path: Path) -> bytes:
    """QPY, or OpenQASM 3 with the outcome table in comments, as it has no metadata."""
    if path.suffix.lower() == ".qpy":
        buffer = io.BytesIO()
        qpy.dump(circuit, buffer)
        return buffer.getvalue()
    comments = metadata.imported(circuit).decoder.explained()
    comments["name of each outcome"] = result.povm.labels
    # JSON's escapes keep a label with a line break inside its comment.
    lines = [f"// {meaning}: {json.dumps(value)}\n" for meaning, value in comments.items()]
    return "".join([qasm3.dumps(_with_bits_written(circuit)), *lines]).encode()


def _with_bits_written(circuit: QuantumCircuit) -> QuantumCircuit:
    """OpenQASM 3 leaves a bit undefined until it is written. A fresh qubit writes zeros."""
    written: set[int] = set()
    read_early: set[int] = set()
    for item in circuit.data:
        if item.name == "if_else":
            read_early |= {circuit.find_bit(bit).index for bit in item.clbits} - written
        else:
            written |= {circuit.find_bit(bit).index for bit in item.clbits}
    if not read_early:
        return circuit
    zeroing = circuit.copy_empty_like()
    ancilla = metadata.imported(circuit).num_system_qubits
    if ancilla == circuit.num_qubits:
        zeroing.add_register(QuantumRegister(1, "ancilla"))
    zeroing.measure(ancilla, sorted(read_early))
    return zeroing.compose(circuit, range(circuit.num_qubits))


def plot_file(result: AnyResult, run: Verification | None, path: Path) -> bytes:
    """Predicted against observed, or the confusion matrix if nothing was run."""
    from qiskit_optdetect.visualization import plot_confusion_matrix, plot_verification

    figure = plot_confusion_matrix(result) if run is None else plot_verification(run)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=150)
    return buffer.getvalue()


def summary(result: AnyResult, circuit: QuantumCircuit | None, run: Verification | None) -> Plain:
    """The object that `--json` prints."""
    detector = result.detector if isinstance(result, ChannelResult) else result
    figures = detector.to_dict() | result.to_dict()
    of_channels = {}
    if isinstance(result, ChannelResult):
        of_channels = {key: figures[key] for key in ("uses", "adaptive", "reference_qubits")}
        of_channels["probe"] = _parts(result.probe.data)
    described = None if circuit is None else {"num_qubits": circuit.num_qubits, **circuit.metadata}
    return {
        "format_version": FORMAT_VERSION,
        **{key: figures[key] for key in _RESULT_KEYS},
        **of_channels,
        "square_root_success_probability": _baseline(detector),
        "circuit": described,
        "verification": None if run is None else _observed(run),
    }


def _baseline(result: DiscriminationResult) -> float:
    """The success of the square-root measurement."""
    weighted = [
        each.scaled(result.ensemble.priors) for each in result._solved.problem.sdp.all_states
    ]
    hits = (each.paired_overlaps(each.with_rows(polar(each.rows))).sum() for each in weighted)
    return float(sum(hits))


def _parts(numbers: Array) -> Plain:
    return {"real": numbers.real.tolist(), "imag": numbers.imag.tolist()}


def _observed(run: Verification) -> Plain:
    return {**{key: getattr(run, key) for key in _RUN_KEYS}, "counts": run.counts.tolist()}


def measurement(povm: POVM) -> Plain:
    """The JSON entries for the outcomes, with their operators unless those are too large."""
    small = len(povm) * povm.dim**2 <= _MAX_ENTRIES
    return {"outcome_labels": povm.labels, "operators": _parts(povm.operators) if small else None}


def answer(result: AnyResult) -> str:
    """The first part of the report that the command prints without `--json`."""
    parts = [str(result), str(result.povm)]
    # Under other rules, the square-root measurement is no rival.
    if isinstance(result, DiscriminationResult) and result.strategy == MinimumError():
        parts.append(f"Square-root baseline: success probability {_baseline(result):.9f}")
    return "\n\n".join(parts)


def experiment(result: AnyResult, circuit: QuantumCircuit, run: Verification | None) -> str:
    """The rest of that report."""
    record = metadata.imported(circuit)
    ancillas = circuit.num_qubits - record.num_system_qubits
    parts = [f"Circuit: {record.two_qubit_gates} CX, {ancillas} ancilla(s)"]
    if record.performance is not None and not record.exact:
        parts[0] += f", success probability {record.performance.success_probability:.4f}"
    if circuit.size() <= _MAX_DRAWN:
        parts[0] += f"\n{console.drawn(in_named_gates(circuit))}"
    parts.append(summaries.of_decoder(record.decoder, result.povm.labels).text())
    if run is not None:
        parts.append(f"Aer, {run}")
    return "\n\n".join(parts)
