"""A saved verification, as one JSON object. reporting/README.md has the keys."""

import json
import os
from pathlib import Path

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.formats import Plain, require_version
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.tally import Prediction, Tally
from qiskit_optdetect.reporting.files import write_atomically
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import Constraint
from qiskit_optdetect.strategies.scoring import Scoring

FORMAT = "qiskit-optdetect verification"
FORMAT_VERSION = 1
_AS_THEY_ARE = "strategy", "item", "backend"


def save(path: str | os.PathLike[str], tally: Tally) -> None:
    """Write everything that a verification is computed from."""
    scoring = tally.scoring
    entries = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        **{key: getattr(tally, key) for key in (*_AS_THEY_ARE, "layout", "job_ids", "labels")},
        "priors": tally.priors.tolist(),
        "counts": tally.counts.tolist(),
        **tally.prediction.stored(),
        "outcomes": scoring.outcomes,
        "inconclusive": scoring.inconclusive,
        "correct": None if scoring.correct is None else _sparse(scoring.correct),
        "objective_name": scoring.name,
        "objective": _sparse(scoring.objective_gains.table),
        "families": scoring.has_families,
        "worst_case": scoring.objective_gains.is_worst_case,
        "constraints": [
            [_sparse(each.weights), float(each.bound), each.exact, each.name]
            for each in scoring.promises(tally.priors)
        ],
    }
    write_atomically(path, json.dumps(entries).encode())


def load(path: str | os.PathLike[str]) -> Tally:
    name = os.fspath(path)
    try:
        entries = json.loads(Path(name).read_bytes())
    except OSError as error:
        raise InvalidInputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    except ValueError:
        entries = None
    if not isinstance(entries, dict) or entries.get("format") != FORMAT:
        raise InvalidInputError(
            f"{name} is not a saved verification, or is cut short. Pass a whole file that a "
            "verification's save() wrote."
        )
    require_version(entries.get("version"), FORMAT_VERSION, name)
    try:
        tally = _rebuilt(entries)
        _require_sound(tally)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InvalidInputError(
            f"{name} is damaged ({type(error).__name__}: {error}). Restore it, or analyze the job "
            "again."
        ) from error
    return tally


def _sparse(weights: Array) -> list[tuple[int, int, float]]:
    """The row, the column and the value of each weight that is not 0."""
    return [(i, j, float(weights[i, j])) for i, j in np.argwhere(weights).tolist()]


def _rebuilt(entries: Plain) -> Tally:
    counts = np.array(entries["counts"])

    def dense(sparse: list[tuple[int, int, float]]) -> Array:
        weights = np.zeros(counts.shape)
        for row, column, value in sparse:
            weights[row, column] = value
        return np.asarray_chkfinite(weights)

    scoring = Scoring(
        Gains(dense(entries["objective"]), bool(entries["worst_case"])),
        tuple(map(str, entries["outcomes"])),
        entries["inconclusive"],
        None if entries["correct"] is None else dense(entries["correct"]) > 0,
        tuple(
            Constraint(dense(each), float(bound), *rest)
            for each, bound, *rest in entries["constraints"]
        ),
        name=entries["objective_name"],
        has_families=bool(entries["families"]),
    )
    return Tally(
        counts,
        Prediction.restored(entries),
        tuple(map(str, entries["labels"])),
        np.array(entries["priors"], float),
        scoring,
        layout=entries["layout"] and tuple(entries["layout"]),
        job_ids=tuple(entries["job_ids"]),
        **{key: entries[key] for key in _AS_THEY_ARE},
    )


def _require_sound(tally: Tally) -> None:
    prediction = tally.prediction
    shape = len(tally.labels), len(tally.scoring.outcome_labels())
    for counts in (tally.counts, prediction.earlier_counts):
        if counts is not None:
            are_whole = counts.shape == shape and counts.dtype.kind == "i"
            if not (are_whole and counts.min() >= 0 and counts.any(axis=1).all()):
                raise ValueError("the counts are no table of shots for these labels")
    tables = [(tally.priors, shape[:1]), (prediction.ideal, shape), (tally.expected, shape)]
    for table, wanted in tables:
        misses = np.append(np.abs(table.sum(axis=-1) - 1), -table.min())
        # A prediction that was drawn at random adds up to 1 only roughly.
        if table.shape != wanted or not misses.max() <= tolerances.REPAIRABLE:
            raise ValueError("the priors or the predictions are no probabilities for these labels")
    if tally.item not in ("state", "channel") or not isinstance(tally.strategy, dict):
        raise ValueError("it does not say what was sent, or under which strategy")
