"""The states or the channels that the command's words name."""

import contextlib
import io
import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from qiskit import QuantumCircuit

from qiskit_optdetect import library
from qiskit_optdetect.channels import ChannelDiscrimination
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs import notation
from qiskit_optdetect.inputs.checks.mistakes import GATE_LABEL, GLOBAL_PHASE
from qiskit_optdetect.inputs.checks.repairs import Cleaning
from qiskit_optdetect.inputs.files import layouts, loading, operations, raw, words
from qiskit_optdetect.inputs.files.found import Found, Wishes
from qiskit_optdetect.strategies import names

LIBRARY: dict[str, Callable[..., Ensemble]] = {
    "paper-example": library.paper_example,
    "trine": library.trine,
    "bb84": library.bb84,
    "six-state": library.six_state,
    "tetrahedron": library.tetrahedron,
    "bell": library.bell,
    "domino": library.domino,
    "pbr": library.pbr,
    "change-point:QUBITS": lambda count: library.change_point(int(count)),
    "psk:STATES:AMPLITUDE": lambda count, size: library.psk(int(count), float(size)),
    "coherent:AMPLITUDE,...": lambda text: library.coherent(words.listed(text)),
    "qam:STATES:AMPLITUDE": lambda count, size: library.qam(int(count), float(size)),
}


def read_ensemble(options: Namespace) -> tuple[Ensemble, list[str]]:
    """The states with their labels and priors, and notes on how files were read."""
    cleaning = Cleaning.of(options.normalize, options.rank_tol, options.project)
    priors = options.priors and words.priors(options.priors)
    if options.select and (options.states[1:] or not os.path.exists(options.states[0])):
        raise InvalidInputError(
            "--select picks from one file. Name that file before it, and no other."
        )
    named = _from_library(options.states[0]) if len(options.states) == 1 else None
    if named is not None:
        return Ensemble(named, priors, normalize=options.normalize, rank_tol=options.rank_tol), []
    found = _gathered(options, _states_of)
    if all(isinstance(state, QuantumCircuit) for state in found.states):
        found.notes.append(
            "Each circuit was run from 0, and the states were told apart. To tell the gates "
            "themselves apart, pass --channels."
        )
    source = loading.source_of(found, priors, None, cleaning, bool(options.select))
    return Ensemble._around(source), found.notes


def read_channels(options: Namespace) -> tuple[ChannelDiscrimination, list[str]]:
    """The problem for `--channels`, and notes on how files were read."""
    found = _gathered(options, _operations_of)
    for doubt in found.doubts:
        warn(doubt)
    labels = tuple(map(str, found.labels))
    problem = ChannelDiscrimination(
        found.states,
        words.priors(options.priors) if options.priors else found.priors,
        labels=labels,
        uses=options.uses,
        strategy=names.named(options.strategy, labels, options.ppt, "--strategy"),
        adaptive=options.adaptive,
        project=options.project,
        reference_qubits=options.reference_qubits,
    )
    return problem, found.notes


def _gathered(options: Namespace, read: Callable[[str, Namespace], tuple[Found, str]]) -> Found:
    found = Found()
    for word in options.states:
        # The QASM 3 lexer prints its complaints, which must not reach the terminal.
        with contextlib.redirect_stderr(io.StringIO()):
            part, name = read(word, options)
        if options.priors and part.priors:
            part.priors = None
            part.notes.append(f"--priors replaces the priors in {word}.")
        found.add(part, name)
    return found


def _operations_of(word: str, options: Namespace) -> tuple[Found, str]:
    """The gate that `word` spells or the operations in that file, and what to call them."""
    path = Path(word)
    if GATE_LABEL.fullmatch(GLOBAL_PHASE.sub("", word)) or (
        not os.path.exists(path) and notation.gate(word)
    ):
        found = Found.single(word, f"The gate {word!r}")
        if word == "SX":
            found.notes.append("SX was read as S on qubit 1 and X on qubit 0. The root of X is sx.")
        return found, word
    if path.suffix.lower() not in raw.ENDINGS and not os.path.exists(path):
        raise InvalidInputError(
            f"{word!r} is not a label of the gates I X Y Z H S T, a standard gate such as cx or "
            "rx(0.1), or a file. For states, leave --channels out."
        )
    return operations.operations_in(path), path.stem


def _states_of(word: str, options: Namespace) -> tuple[Found, str]:
    """The state that `word` spells or the states in that file, and what to call them."""
    path = Path(word)
    has_file_ending = path.suffix.lower() in raw.ENDINGS
    kind, _, entries = word.partition(":")
    layout = layouts.of_name(kind)
    if entries and kind.isalpha() and layout and not has_file_ending:
        return layouts.of_array(words.listed(entries), layout, repr(word), "rows"), word
    spelled = None if has_file_ending else words.state(word)
    if spelled is not None:
        state, name = spelled
        return Found.single(state, f"The state {word!r}"), name
    if not os.path.exists(path) and (GATE_LABEL.fullmatch(word) or notation.gate(word)):
        raise InvalidInputError(f"{word!r} is a gate. To tell gates apart, pass --channels.")
    if not has_file_ending and not os.path.exists(path):
        raise InvalidInputError(
            f"{word!r} is not a label of 0 1 + - r l, a polarisation, a ket, a list of "
            f"amplitudes, a file, or a library name on its own. The names are "
            f"{', '.join(LIBRARY)}."
        )
    return loading.states_in(
        path, Wishes.of(options.kets, options.normalize, options.select)
    ), path.stem


def _from_library(word: str) -> Ensemble | None:
    name, *parameters = word.lower().replace("_", "-").split(":")
    for form, build in LIBRARY.items():
        if form.split(":")[0] == name and form.count(":") == len(parameters):
            try:
                return build(*parameters)
            except ValueError as error:
                raise InvalidInputError(f"{word!r} does not fit {form}: {error}") from error
    return None
