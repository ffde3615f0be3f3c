"""The saved-result format: a ZIP of NumPy arrays and a JSON header, without pickle.

reporting/README.md lists the fields. Old versions must stay readable.
"""

import io
import json
import os

import numpy as np

from qiskit_optdetect import strategies
from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.formats import Plain, require_version
from qiskit_optdetect.core.limits import real_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.model.scheme import Between, Scheme
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.state_counts import StateCounts
from qiskit_optdetect.reporting import stored_circuits, stored_solution, stored_spaces
from qiskit_optdetect.reporting.files import write_atomically
from qiskit_optdetect.solvers import caveats
from qiskit_optdetect.solvers.channels.bounds import (
    AngleBound,
    ChannelBound,
    ProbeBound,
    SpanBound,
    TesterBound,
)
from qiskit_optdetect.solvers.channels.methods import ChannelProblem, affordable_methods
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies import Strategy
from qiskit_optdetect.strategies.scoring import Weights

FORMAT = "qiskit-optdetect result"
FORMAT_VERSION = 6
CHANNEL_FORMAT = "qiskit-optdetect channel result"
CHANNEL_FORMAT_VERSION = 4
_READERS = {FORMAT: "DiscriminationResult", CHANNEL_FORMAT: "ChannelResult"}
_PROOFS = {"span": SpanBound, "tester": TesterBound, "angle": AngleBound, "probe": ProbeBound}
_STRATEGIES = {name: getattr(strategies, name) for name in strategies.__all__}


def save(path: str | os.PathLike[str], solved: Solved | SolvedChannels) -> None:
    header, arrays = _contents(solved) if isinstance(solved, Solved) else _channel_contents(solved)
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    write_atomically(path, buffer.getvalue())


def _channel_contents(solved: SolvedChannels) -> tuple[Plain, Plain]:
    """The detector's arrays keep the names that they have in a result for states."""
    detector, arrays = _contents(solved.detector)
    channels, bound = solved.channels, solved.bound
    has_face = detector["version"] > 3 or (
        isinstance(bound, TesterBound) and bound.dual.face.is_proper
    )
    needed = 3 if has_face else 1 if isinstance(bound, SpanBound) else 2
    header = {
        "format": CHANNEL_FORMAT,
        "version": 4 if detector["version"] > 5 else needed,
        "inputs": [int(size) for size in channels.inputs],
        "outputs": [int(size) for size in channels.outputs],
        "uses": channels.uses,
        "adaptive": channels.adaptive,
        "proof": next(name for name, kind in _PROOFS.items() if type(bound) is kind),
        "upper_bound": bound.value,
        "repeats": [step.repeats for step in solved.scheme.steps],
        "reference_limit": solved.reference_limit,
        "detector": detector,
    }
    arrays.update(
        kraus=np.concatenate(channels.kraus),
        kraus_ranks=np.array([len(kraus) for kraus in channels.kraus]),
        channel_errors=channels.errors,
        probe=solved.scheme.probe,
        **{f"step_{index}": step.isometry for index, step in enumerate(solved.scheme.steps)},
    )
    if isinstance(bound, SpanBound):
        arrays["channel_dual"] = bound.dual
        if bound.span is not None:
            arrays["channel_span"] = bound.span
    elif isinstance(bound, TesterBound):
        arrays.update(stored_solution.dual_entries(bound.dual, "tester"))
    arrays.update(stored_circuits.stored(channels.circuits, "gate"))
    return header, arrays


def _contents(solved: Solved) -> tuple[Plain, Plain]:
    source, strategy, problem = solved.source, solved.strategy, solved.problem
    space = stored_spaces.stored(source.space, source.states)
    needs_second = source.rank_tol is not None or isinstance(strategy, strategies.Custom)
    face = solved.solution.duals[0].face
    needs_fourth = solved.scoring.parties or problem.groups is not None or face.is_proper
    needed = 5 if face.exposers.any() else 4 if needs_fourth else 2 if needs_second else 1
    columns = strategy._column_names() if isinstance(strategy, strategies.Custom) else None
    if source.is_estimate or solved.scoring.has_families or columns:
        needed = 6
    header: Plain = {
        "format": FORMAT,
        # The file gets the lowest version that can hold it, so that older releases can read it.
        "version": max(space.version, needed),
        "strategy": type(strategy).__name__,
        "parameters": strategy._parameters(),
        "solver": solved.solution.solver,
        "labels": source.labels,
        "rank_tol": source.rank_tol,
        "block_cutoff": problem.cutoff,
        **space.header,
    }
    arrays: Plain = {
        "priors": source.priors,
        "state_errors": source.errors,
        "state_noise": source.noise,
        **space.arrays,
        **stored_solution.entries(solved),
        **stored_circuits.stored(source.circuits, "circuit"),
    }
    if needed == 6:
        header.update(columns=columns, is_estimate=source.is_estimate, counts=[])
    for index, each in enumerate(source.counts):
        header["counts"].append(each and [each.num_qubits, each.are_shots, each.is_projected])
        if each is not None:
            arrays[f"counts_{index}"] = np.array([each.settings, each.counts])
    return header, arrays


def load(path: str | os.PathLike[str], item: str) -> Solved | SolvedChannels:
    """What `save` wrote for that `item`, a "state" or a "channel", with its bounds rechecked."""
    name, is_for_states = os.fspath(path), item == "state"
    header, arrays = _read(name)
    if header["format"] != (FORMAT if is_for_states else CHANNEL_FORMAT):
        raise InvalidInputError(
            f"{name} is another kind of result. Open it with {_READERS[header['format']]}.load."
        )
    newest = FORMAT_VERSION if is_for_states else CHANNEL_FORMAT_VERSION
    require_version(header.get("version"), newest, name)
    try:
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("an array holds NaN or infinity")
        with np.errstate(over="raise", invalid="raise"):
            solved = (_rebuilt if is_for_states else _rebuilt_channels)(header, arrays)
            _require_sound(solved.fault())
    except (OptDetectError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InvalidInputError(
            f"{name} is damaged ({type(error).__name__}: {error}). Restore it, or solve again."
        ) from error
    caveats.warn_of_stored_gap(solved, name)
    return solved


def _read(name: str) -> tuple[Plain, dict[str, Array]]:
    foreign = (
        f"{name} is not a saved result, or is cut short or damaged. "
        "Pass a whole file that a result's save() wrote."
    )
    try:
        file = open(name, "rb")  # noqa: SIM115 (a missing file gets its own message)
    except OSError as error:
        raise InvalidInputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    try:
        with file, np.load(file, allow_pickle=False) as archive:
            arrays = {key: archive[key] for key in archive.files}
        header = json.loads(arrays.pop("header").tobytes())
    except Exception as error:  # ZIP, NumPy and JSON each fail on foreign bytes in several ways.
        raise InvalidInputError(foreign) from error
    if not isinstance(header, dict) or str(header.get("format")) not in _READERS:
        raise InvalidInputError(foreign)
    return header, arrays


def _require_sound(fault: str | None) -> None:
    if fault:
        raise ValueError(fault)


def _rebuilt(header: Plain, arrays: dict[str, Array]) -> Solved:
    parameters = dict(header["parameters"])
    if header.get("columns"):
        parameters["gains"] = Weights.named(np.array(parameters["gains"]), tuple(header["columns"]))
    strategy = _STRATEGIES[header["strategy"]](**parameters)
    return stored_solution.restored(header, arrays, _source(header, arrays, strategy), strategy)


def _source(header: Plain, arrays: dict[str, Array], strategy: Strategy) -> Source:
    space, states = stored_spaces.restored(header, arrays)
    rank_tol = header.get("rank_tol")
    if rank_tol is not None:
        real_number(rank_tol, "rank_tol", 0, 1)
    if "rank_tol" not in header and isinstance(strategy, strategies.MaximumConfidence):
        # When such a file was solved, the smallest eigenvalues of the mean state counted as zero.
        largest = np.linalg.norm(states.scaled(arrays["priors"]).rows, 2)
        rank_tol = float(tolerances.KERNEL * largest) ** 2
    source = Source(
        states=states,
        space=space,
        priors=arrays["priors"],
        labels=tuple(header["labels"]),
        errors=arrays["state_errors"],
        noise=arrays.get("state_noise", np.zeros(len(states))),
        rank_tol=rank_tol,
        circuits=stored_circuits.restored(arrays, len(states), "circuit"),
        is_estimate=bool(header.get("is_estimate")),
        counts=tuple(
            entry and _counts(arrays[f"counts_{index}"], *entry)
            for index, entry in enumerate(header.get("counts", ()))
        ),
    )
    _require_sound(source.fault())
    return source


def _counts(table: Array, num_qubits: int, are_shots: bool, is_projected: bool) -> StateCounts:
    settings, counts = table
    return StateCounts(num_qubits, settings.astype(int), counts, are_shots, is_projected)


def _rebuilt_channels(header: Plain, arrays: dict[str, Array]) -> SolvedChannels:
    detector = _rebuilt(header["detector"], arrays)
    source = detector.source
    channels = ChannelSet(
        kraus=tuple(np.split(arrays["kraus"], np.cumsum(arrays["kraus_ranks"])[:-1])),
        inputs=tuple(header["inputs"]),
        outputs=tuple(header["outputs"]),
        priors=source.priors,
        labels=source.labels,
        errors=arrays["channel_errors"],
        uses=header["uses"],
        circuits=stored_circuits.restored(arrays, len(source), "gate") or (None,) * len(source),
        adaptive=header.get("adaptive", False),
    )
    _require_sound(channels.fault())
    bound = _bound(header, arrays)
    fixed_probe = arrays["probe"] if type(bound) is ProbeBound else None
    # A damaged size must not start an endless check.
    affordable_methods(ChannelProblem(channels, detector.strategy, detector.scoring, fixed_probe))
    repeats = enumerate(header.get("repeats", []))
    steps = tuple(Between(arrays[f"step_{index}"], count) for index, count in repeats)
    scheme = Scheme(arrays["probe"], steps)
    return SolvedChannels(channels, scheme, detector, bound, header.get("reference_limit"))


def _bound(header: Plain, arrays: dict[str, Array]) -> ChannelBound:
    value = real_number(header["upper_bound"], "upper_bound", -np.inf)
    kind = _PROOFS[header.get("proof", "span")]
    if kind is SpanBound:
        return SpanBound(arrays.get("channel_span"), arrays["channel_dual"], value)
    if kind is TesterBound:
        return TesterBound(stored_solution.restored_dual(arrays, "tester"), value)
    return AngleBound(value) if kind is AngleBound else ProbeBound(value)
