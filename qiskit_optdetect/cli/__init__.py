"""The `qiskit-optdetect` command. Its flags are public; this module is not."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_optdetect.channels import AnyResult, ChannelResult
from qiskit_optdetect.cli import arguments, outputs, readers
from qiskit_optdetect.discrimination import OptimalDiscrimination
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError, OptDetectWarning
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.reporting import console
from qiskit_optdetect.reporting.files import write_atomically
from qiskit_optdetect.reporting.tables import printable
from qiskit_optdetect.strategies import names
from qiskit_optdetect.synthesis.sending import boxes

_FLAGS = {
    "normalize=True": "--normalize",
    "Ensemble(..., project=True)": "--project",
    "Ensemble(..., rank_tol=...)": "--rank-tol",
    "result.to_circuit(max_two_qubit_gates=0)": "--max-two-qubit-gates 0",
    "max_two_qubit_gates": "--max-two-qubit-gates",
    "ChannelDiscrimination": "--channels",
    "project=True": "--project",
    "adaptive=True": "--adaptive",
    "reference_qubits": "--reference-qubits",
    "solve(minimal=True)": "--minimal",
    "minimal=True": "--minimal",
    " in select": " in --select",
    " with select": " with --select",
    "select has": "--select has",
    "kets='rows'": "--kets rows",
    "kets='columns'": "--kets columns",
}

_CLOSED_PIPE = 141  # What a shell reports for a program that a closed pipe has ended.


class _CircuitAndRun(NamedTuple):
    """The steps that follow the optimum, as far as they were possible."""

    circuit: QuantumCircuit | None = None
    run: Verification | None = None
    #: The steps that were left out, with the reasons.
    omission: str | None = None


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, or 2 after one line about what could not be done."""
    try:
        try:
            _run(sys.argv[1:] if argv is None else list(argv))
        except OptDetectError as error:
            _complain("error", error)
            return 2
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except OSError as error:
        # Python flushes again when it exits, and would complain of the same stream.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _CLOSED_PIPE
        _complain("error", f"Cannot print the result: {error.strerror}. Check where it goes.")
        return 2
    return 0


def _run(argv: list[str]) -> None:
    with _warnings_as_lines():
        options = arguments.parse(argv)
        outputs.require_writable(options.circuit, options.plot, options.save)
        result, notes = _solved(options)
        for note in notes:
            _complain("note", note)
    if not options.json:
        _print(outputs.answer(result))

    with _warnings_as_lines():
        circuit, run, omission = _experiment(result, options)
        # Everything that can fail on bad input comes before the first file is replaced.
        files = {}
        if options.circuit and circuit is not None:
            files[options.circuit] = outputs.circuit_file(circuit, result, options.circuit)
        if options.plot:
            files[options.plot] = outputs.plot_file(result, run, options.plot)
        for path, content in files.items():
            write_atomically(path, content)
        if options.save:
            result.save(options.save)
    if options.json:
        report = outputs.summary(result, circuit, run)
        _print(json.dumps({**report, "left_out": omission, **outputs.measurement(result.povm)}))
    elif circuit is not None:
        _print(f"\n{outputs.experiment(result, circuit, run)}")
    if omission and arguments.asks_for_experiment(options):
        raise InvalidInputError(omission)
    if omission:
        _complain("note", omission)


def _solved(options: Namespace) -> tuple[AnyResult, list[str]]:
    """The optimum, and notes on how files were read."""
    if options.channels:
        problem, notes = readers.read_channels(options)
        return problem.solve(), notes
    if ":" not in options.strategy:
        # After a missing colon the number counts as a state, whose error would mislead.
        names.named(options.strategy, (), options.ppt, "--strategy")
    ensemble, notes = readers.read_ensemble(options)
    strategy = names.named(options.strategy, ensemble.labels, options.ppt, "--strategy")
    states = OptimalDiscrimination(ensemble, strategy=strategy)
    return states.solve(options.solver, minimal=options.minimal), notes


def _experiment(result: AnyResult, options: Namespace) -> _CircuitAndRun:
    if not options.shots and not options.circuit:
        return _CircuitAndRun()
    try:
        circuit = _circuit(result, options)
    except InvalidInputError as error:
        steps = "The circuit and its run were" if options.shots else "The circuit was"
        return _CircuitAndRun(omission=f"{steps} left out. {error}")
    if not options.shots:
        return _CircuitAndRun(circuit)
    try:
        if isinstance(result, ChannelResult):
            return _CircuitAndRun(circuit, result.verify(options.shots, seed=options.seed))
        return _CircuitAndRun(
            circuit, result.verify(options.shots, circuit=circuit, seed=options.seed)
        )
    except InvalidInputError as error:
        return _CircuitAndRun(circuit, omission=f"The run on Aer was left out. {error}")


def _circuit(result: AnyResult, options: Namespace) -> QuantumCircuit:
    if not isinstance(result, ChannelResult):
        return result.to_circuit(options.method, max_two_qubit_gates=options.max_two_qubit_gates)
    # An empty gate keeps the place of the box, for OpenQASM 3 has no opaque ones.
    size = max(boxes.qubits_of(result._solved.channels))
    return result.to_circuit(QuantumCircuit(size, name="unknown").to_gate(), options.method)


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print our own warnings after the work inside, unless that ends in an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", OptDetectWarning)
        yield
    for warning in caught:
        _complain("warning", warning.message)


def _print(text: str) -> None:
    print(console.fitted(text, sys.stdout), flush=True)


def _complain(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    for keyword, flag in _FLAGS.items():
        line = line.replace(keyword, flag)
    print(f"qiskit-optdetect: {kind}: {printable(line, sys.stderr)}", file=sys.stderr)
