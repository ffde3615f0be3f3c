"""Circuits from OpenQASM and QPY."""

import io
import re
from pathlib import Path

from qiskit import QuantumCircuit, qasm2, qasm3, qpy

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import raw

KINDS = (".qasm", ".qpy")
_QPY_HEADER = re.compile(rb"QISKIT[\x0a-\x1f][\x00-\x09]")  # With its and Qiskit's version.
_PREPARATIONS = re.compile(r"\b(initialize|state_preparation|isometry_to_uncompute|multiplexer)")
# A higher level moves swaps into the circuit's layout, which OpenQASM does not store.
_TRANSPILE_FIRST = (
    "Qiskit cannot read its own OpenQASM for initialize and prepare_state. Export "
    "transpile(circuit, basis_gates=['u', 'cx'], optimization_level=0) instead, or use QPY."
)
_STANDARD_GATES = (
    "Correct that line, define an unknown gate with a gate statement, or export the circuit in "
    "the standard gates."
)


def read(path: Path, kind: str, data: bytes) -> list[QuantumCircuit]:
    """Every circuit in a file of one of the `KINDS`."""
    return _from_qasm(path, data) if kind == ".qasm" else _from_qpy(path, data)


def _from_qpy(path: Path, data: bytes) -> list[QuantumCircuit]:
    if len(_QPY_HEADER.findall(data)) > 1:
        raise InvalidInputError(
            f"{path} was written by several calls of qpy.dump, and Qiskit reads only the first. "
            "Write all circuits with one: qpy.dump([first, second], file)."
        )
    with raw.parsing(path, "QPY"):
        return list(qpy.load(io.BytesIO(data)))


def _from_qasm(path: Path, data: bytes) -> list[QuantumCircuit]:
    text, _ = raw.decoded(data)
    code = _without(r"//[^\n]*|/\*.*?\*/", text)
    if not code.strip():
        return []
    is_version_2 = re.match(r"\s*OPENQASM\s+2", code) or "qelib1.inc" in code
    try:
        return [_from_qasm2(code, path.parent) if is_version_2 else _from_qasm3(code)]
    except Exception as error:  # The parsers fail on foreign text in several ways.
        remedy = _TRANSPILE_FIRST if _PREPARATIONS.search(code) else _STANDARD_GATES
        raise InvalidInputError(
            f"{path} cannot be read as OpenQASM{_finding(error, code)}. {remedy}"
        ) from error


def _without(pattern: str, code: str) -> str:
    """The code without those parts. All else stays on its line."""
    return re.sub(pattern, lambda found: "\n" * found[0].count("\n"), code, flags=re.DOTALL)


def _finding(error: BaseException, code: str) -> str:
    """The line and the word at which a parser stopped, as far as it says."""
    message = " ".join(str(getattr(error, "message", error)).split())
    stated = re.search(r"(\d+)[,:]C?(\d+): (.*)", message)
    if stated:
        return f": line {stated[1]} has a fault ({stated[3][:200].rstrip('.')})"
    # The parser of version 3 leaves the place of a syntax error in what caused its exception.
    causes = getattr(error.__cause__, "args", ())
    token = next((getattr(cause, "offendingToken", None) for cause in causes), None)
    if token is not None:
        line = code.split("\n")[token.line - 1].strip()
        return f": line {token.line}, {line[:60]!r}, has the unexpected word {token.text!r}"
    return f" ({message[:200] or 'syntax error'})"


def _from_qasm3(code: str) -> QuantumCircuit:
    """Cirq exports `sxdg`, which stdgates.inc never had."""
    if re.search(r"\bsxdg\b", code) and not re.search(r"\bgate\s+sxdg\b", code):
        code = re.sub(
            r"""(stdgates.inc["']\s*;)""", r"\1 gate sxdg a { inv @ sx a; }", code, count=1
        )
    return qasm3.loads(code)


def _from_qasm2(code: str, folder: Path) -> QuantumCircuit:
    """Qiskit exports gates that qelib1.inc never had. Each is supplied if the file lacks it."""
    if not re.search(r"\bgate\s+gphase\b", code):  # PennyLane writes the global phase.
        code = _without(r"\bgphase\s*\([^;]*;", code)
    legacy = {gate.name: gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}
    supplied = [legacy.pop("delay")] if re.search(r"\bopaque\s+delay\b", code) else []
    while True:
        try:
            return qasm2.loads(
                code,
                include_path=[folder],
                custom_instructions=supplied,
                custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
            )
        except qasm2.QASM2ParseError as error:
            missing = re.search(r"'(\w+)' is not defined", error.message)
            if missing is None or missing[1] not in legacy:
                raise
            supplied.append(legacy.pop(missing[1]))
