"""The command's flags."""

import re
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from pathlib import Path
from typing import NoReturn, get_args

from qiskit_optdetect import __version__
from qiskit_optdetect.cli import readers
from qiskit_optdetect.core import progress
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.files.found import Kets
from qiskit_optdetect.inputs.notation import is_label
from qiskit_optdetect.strategies import names
from qiskit_optdetect.synthesis.methods import EXACT_METHODS

_FOR_STATES = (
    "select",
    "kets",
    "normalize",
    "rank_tol",
    "ppt",
    "solver",
    "minimal",
    "max_two_qubit_gates",
)
_FOR_CHANNELS = "uses", "adaptive", "reference_qubits"
_NEGATIVE = re.compile(r"-([01+\-rl]*$|[\d.|√(]|[ij][,/|]|sqrt|i?[IXYZHST]+$)")


class _CommandParser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InvalidInputError(f"{message}. See --help.")


def _parser() -> ArgumentParser:
    listed = {
        "examples": [
            "%(prog)s 0 + 1 --priors 0.1 0.6 0.3",
            "%(prog)s counts.csv --strategy error-margin:0.01 --circuit best.qasm",
        ],
        "library names": list(readers.LIBRARY),
        "strategies": list(names.FORMS),
    }
    listed["environment"] = [f"{progress.SWITCH}=0 turns the display of progress off"]
    parser = _CommandParser(
        prog="qiskit-optdetect",
        description="Find the optimal measurement for states or channels, and run it on Aer.",
        epilog="\n\n".join("\n  ".join([f"{title}:", *words]) for title, words in listed.items()),
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("states", nargs="*", help="labels such as 0+, kets, amplitudes, files, or a library name")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    add("--priors", nargs="+", metavar="P", help="as 0.25, 1/4 or 25%%, one each (default: equal)")
    add("--channels", action="store_true", help="the inputs are gates and channels, not states")
    add("--uses", type=int, default=1, metavar="K", help="how often the box is used (default: 1)")
    add("--adaptive", action="store_true", help="the uses follow one another")
    add("--reference-qubits", type=int, metavar="N", help="the most that the probe may have")
    add(
        "--select",
        nargs="+",
        metavar="NAME",
        help="the states, sheets or variables of a file to read",
    )
    add("--kets", default="auto", choices=get_args(Kets), help="where a file has its states")
    add("--normalize", action="store_true", help="rescale states and priors")
    add("--project", action="store_true", help="take the nearest valid state or channel")
    add("--rank-tol", type=float, metavar="X", help="eigenvalues up to this are noise")
    add("--strategy", default="minimum-error", help="see below (default: %(default)s)")
    add("--ppt", nargs="+", type=int, metavar="QUBIT", help="one party's qubits, for a local bound")
    add("--solver", default="auto", help="auto, native, clarabel, scs or mosek (default: auto)")
    add("--minimal", action="store_true", help="among equal optima, one with a short circuit")
    add("--method", default="auto", choices=EXACT_METHODS, help="how the circuit is made")
    add(
        "--max-two-qubit-gates",
        type=int,
        metavar="N",
        help="the best circuit within this many; 0 reads each qubit alone",
    )
    add(
        "--shots", type=int, default=10_000, help="for each state; 0 skips the run (default: 10000)"
    )
    add("--seed", type=int, help="make the run repeatable")
    add("--json", action="store_true", help="print one JSON object")
    add("--circuit", type=Path, metavar="FILE", help="write the circuit: .qasm (version 3) or .qpy")
    add("--plot", type=Path, metavar="FILE", help="write a plot: .png, .svg or .pdf")
    add("--save", type=Path, metavar="FILE", help="write the result, for DiscriminationResult.load")
    return parser


def asks_for_experiment(options: Namespace) -> bool:
    """Whether the user has asked for a circuit or a run, and not only left them switched on."""
    names = "circuit", "method", "max_two_qubit_gates", "shots"
    parser = _parser()
    return any(getattr(options, name) != parser.get_default(name) for name in names)


def parse(argv: list[str]) -> Namespace:
    """The options. Labels and amplitudes may begin with a minus sign."""
    parser = _parser()
    options, separated = _read_words(parser, argv)
    _require_consistent(parser, options)
    two_qubits = all(is_label(word) and len(word) == 2 for word in options.states)
    if separated and two_qubits and "--" not in options.states:
        warn("The first -- was read as the end of the options. Give it twice to mean the label.")
    return options


def _read_words(parser: ArgumentParser, argv: list[str]) -> tuple[Namespace, bool]:
    """The options, and whether a "--" was read as the end of the options."""
    # A leading space hides a label such as "-+" from argparse, and does not disturb a number.
    words = [f" {word}" if _NEGATIVE.match(word) else word for word in argv]
    options = Namespace()
    # "--" is a label too. It ends the options only if no state comes before it.
    split = words.index(" --") if " --" in words else None
    separated = split is not None and not parser.parse_intermixed_args(words[:split]).states
    if split is not None and separated:
        parser.parse_intermixed_args(words[:split], options)
        words = words[split + 1 :]
    parser.parse_intermixed_args(words, options)
    options.states = [
        word[1:] if _NEGATIVE.match(word.removeprefix(" ")) else word for word in options.states
    ]
    return options, separated


def _require_consistent(parser: ArgumentParser, options: Namespace) -> None:
    """Refuse missing states, flags that do not go together, and negative counts."""
    if not options.states and len(options.priors or ()) > 1:
        parser.error(
            f"--priors took all of {' '.join(word.strip() for word in options.priors)}, so no "
            "states are left. Put the states first, or end the priors with --"
        )
    if not options.states:
        parser.error("no states were given")
    for name in _FOR_STATES if options.channels else _FOR_CHANNELS:
        if getattr(options, name) != parser.get_default(name):
            verb = "does not go with" if options.channels else "needs"
            parser.error(f"--{name.replace('_', '-')} {verb} --channels")
    whole_number(options.shots, "--shots", 0)
    whole_number(options.seed or 0, "--seed", 0)
    whole_number(options.max_two_qubit_gates or 0, "--max-two-qubit-gates", 0)
