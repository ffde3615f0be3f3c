"""From the shots of labelled pubs to a table of counts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Number
from typing import TypeAlias

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult, SamplerPubResult

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.execution import estimates, statistics
from qiskit_optdetect.execution.experiment import PubLabel, Readout, read_run
from qiskit_optdetect.execution.tally import Prediction, Tally
from qiskit_optdetect.inputs.checks.labels import Headings, matched
from qiskit_optdetect.inputs.conversion import as_reals
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis.decoding import decoders

_STREAM_LENGTH = 2**13
_MAX_STREAMS = 256
# A warning is given if a smaller share of the shots comes back. IonQ's rounded counts stay above
# it.
_EXPECTED_SHARE = 0.95
_MAX_COUNT = 10**15  # Whole numbers up to here are exact as floats.

Shots: TypeAlias = BitArray | Mapping[int, int]
"""A pub's shots in their order, or how often each value of the register occurred."""


class Counting:
    """Collects the shots of one experiment, pub by pub."""

    def __init__(self, solved: Solved, readout: Readout) -> None:
        self._solved, self._readout = solved, readout
        self.job_ids: list[str] = []
        #: For each state, the least share of a pub's shots that has come back.
        self._arrived = np.ones(len(solved.source))
        self._found: list[tuple[PubLabel, Array]] = []
        self._streams: list[Array] = []
        self._first_of_pair: Array | None = None

    def add(self, label: PubLabel, shots: Shots) -> None:
        """Count one pub. They have to come in their order."""
        decoder = self._readout.decoder
        if isinstance(shots, BitArray):
            bits = decoders.bits_of_array(shots).reshape(-1, decoder.num_bits)
            repeats = np.ones(len(bits), int)
            self._keep_stream(bits[:_STREAM_LENGTH])
        else:
            bits = decoders.bits_of_values(list(shots), decoder.num_bits)
            repeats = np.array(list(shots.values()), int)
        if not repeats.any():
            raise InvalidInputError(f"Pub {label.position} has no shots. Run it again.")
        share = min(self._arrived[label.state], repeats.sum() / label.shots)
        self._arrived[label.state] = share
        if label.state in self._readout.mixing:
            self._add_one_of_a_pair(label, bits.repeat(repeats, axis=0))
        else:
            self._add_shots(label, bits, repeats)

    def tally(self, item: str) -> Tally:
        self._warn_of_oddities()
        readout = self._readout
        counts = np.zeros(readout.prediction.ideal.shape, int)
        for label, found in self._found:
            # Some providers sort their shots, so the surplus is left out at random.
            rng = np.random.default_rng([label.position, *found])
            counts[label.state] += rng.multivariate_hypergeometric(found, self._used(label))
        tally = _tally_of(self._solved, counts, readout.prediction, item)
        job_ids = tuple(dict.fromkeys(self.job_ids))
        return replace(tally, backend=readout.backend, layout=readout.layout, job_ids=job_ids)

    def _warn_of_oddities(self) -> None:
        if self._arrived.min() < _EXPECTED_SHARE:
            warn(
                f"Only {self._arrived.min():.0%} of the shots of a state came back, and those were "
                "used. For all of them, run the pubs with their own shot counts."
            )
        if statistics.shares_a_stream(self._streams):
            warn(
                "The sampler reused one random stream for several circuits, so the confidence "
                "interval and the p-value are unreliable. Remove its seed, or use "
                "verify(backend=..., seed=...)."
            )

    def _used(self, label: PubLabel) -> int:
        """How many shots of a pub are counted.

        If some shots of a mixed state are missing, all its pure parts are cut alike, so that they
        keep their proportions.
        """
        return round(label.shots * float(self._arrived[label.state]))

    def _add_shots(self, label: PubLabel, bits: Array, repeats: Array) -> None:
        """Take in one pub, in which each row of `bits` has occurred `repeats` times."""
        rng = np.random.default_rng([label.position, int(repeats @ bits.sum(axis=1, dtype=int))])
        self._found.append((label, self._readout.decoder.count(bits, repeats, rng)))

    def _add_one_of_a_pair(self, label: PubLabel, bits: Array) -> None:
        """Take in one of the two pubs of a product of mixed qubits. See `SecondEigenvectors`.

        The first pub is held back until the second comes, and their bits are then mixed.
        """
        rng = np.random.default_rng([label.position, *bits.sum(axis=0).tolist()])
        bits = bits[rng.permutation(len(bits))[: label.shots]]
        first, self._first_of_pair = self._first_of_pair, None
        if first is None:
            self._first_of_pair = bits
            return
        first, bits = first[: len(bits)], bits[: len(first)]
        is_second = rng.random(bits.shape, np.float32) < self._readout.mixing[label.state]
        self._add_shots(label, np.where(is_second, bits, first), np.ones(len(bits), int))

    def _keep_stream(self, bits: Array) -> None:
        """Remember some shots in their order, to test whether the sampler reused its seed."""
        stream = bits @ 2.0 ** np.arange(-bits.shape[1], 0)
        is_sorted = (np.diff(stream) >= 0).all()
        if len(self._streams) < _MAX_STREAMS and not is_sorted:
            self._streams.append(stream)


class ShotKeeping(Counting):
    """Keeps the bits of each shot, because `tune` has yet to decide what they mean."""

    def __init__(self, solved: Solved, readout: Readout) -> None:
        super().__init__(solved, readout)
        self._rows: list[list[tuple[PubLabel, Array]]] = [[] for _ in self._arrived]

    def bits(self) -> Array:
        """As states by shots by bits. The order is random, so any part of them is a fair sample."""
        self._warn_of_oddities()
        by_state = [
            np.concatenate([rows[: self._used(label)] for label, rows in pubs])
            for pubs in self._rows
        ]
        shots = min(map(len, by_state))
        return np.array([_shuffled(rows, state)[:shots] for state, rows in enumerate(by_state)])

    def _add_shots(self, label: PubLabel, bits: Array, repeats: Array) -> None:
        """Keep the shots of one pub in a random order, without decoding them."""
        rows = _shuffled(bits.repeat(repeats, axis=0), label.position)
        self._rows[label.state].append((label, rows[: label.shots]))


def _shuffled(rows: Array, salt: int) -> Array:
    """The rows in a random order, which is the same for the same shots."""
    rng = np.random.default_rng([salt, *rows.sum(axis=0).tolist()])
    return rows[rng.permutation(len(rows))]


def _tally_of(solved: Solved, counts: Array, prediction: Prediction, item: str) -> Tally:
    labels, priors, strategy = solved.source.labels, solved.source.priors, solved.strategy
    return Tally(counts, prediction, labels, priors, solved.scoring, strategy._as_plain(), item)


def count(solved: Solved, results: object, item: str) -> Tally:
    """The tally of jobs, of their results, of single pubs' results, or of a table."""
    if isinstance(results, Mapping) or hasattr(results, "columns") or _is_table(results):
        table = _in_label_order(solved, results) if isinstance(results, Mapping) else results
        counts = _checked_table(solved, table)
        return _tally_of(solved, counts, estimates.prediction(solved, counts), item)
    foreign = InvalidInputError(
        "job_result does not come from verification_pubs. Pass job.result() of a Sampler V2 "
        "that ran those pubs, with their metadata unchanged, or a table of counts, state by "
        "outcome."
    )
    if not isinstance(results, Iterable) and not hasattr(results, "job_id"):
        raise foreign
    found = list(_pub_results(results if isinstance(results, Iterable) else [results]))
    try:
        run = read_run(solved, [each.metadata.get("circuit_metadata") for each, _ in found])
    except (AttributeError, KeyError, TypeError) as error:
        raise foreign from error

    prediction = run.readout.prediction
    differs = np.abs(prediction.ideal - solved.confusion).max() > tolerances.CONIC_WARNING
    if run.has_weak_fingerprint and differs:
        warn(
            "This job predicts other outcomes than this result's POVM. It ran another circuit, or "
            "belongs to a result with other ppt or rank_tol, which its older metadata cannot tell."
        )
    counting = Counting(solved, run.readout)
    for label, index in run.pubs:
        result, job_ids = found[index]
        counting.add(label, result.data[run.readout.register])
        counting.job_ids += job_ids
    return counting.tally(item)


def _pub_results(items: Iterable[object]) -> Iterator[tuple[SamplerPubResult, list[str]]]:
    """Each pub's result, with the id of its job if that is known."""
    for item in items:
        if hasattr(item, "job_id") and hasattr(item, "result"):
            yield from ((each, [item.job_id()]) for each in item.result() or ())
        elif isinstance(item, PrimitiveResult):
            yield from ((each, []) for each in item)
        else:
            yield item, []


def _is_table(results: object) -> bool:
    if isinstance(results, list | tuple) and results:
        return isinstance(results[0], np.ndarray | Number | list | tuple)
    return isinstance(results, np.ndarray | Number)


def _in_label_order(solved: Solved, counts: Mapping[object, object]) -> list[object]:
    """The rows of a dict by state. Each is a list, or a dict by outcome in which zeros may lack."""
    labels, outcomes = solved.source.labels, solved.scoring.outcome_labels()
    row_of = {str(key): row for key, row in counts.items()}
    if sorted(row_of) != sorted(labels):
        raise InvalidInputError(
            f"The counts have the keys {list(row_of)[:8]}, but the states are {list(labels)[:8]}. "
            "Pass a row of counts under each state's label, or a list of rows."
        )
    rows = [row_of[label] for label in labels]
    for index, row in enumerate(rows):
        if isinstance(row, Mapping):
            named = {str(key): count for key, count in row.items()}
            if not named.keys() <= set(outcomes):
                raise InvalidInputError(
                    f"The counts of {labels[index]!r} have the keys {list(named)[:8]}, but the "
                    f"outcomes are {list(outcomes)[:8]}. decode_counts turns a circuit's bits "
                    "into those."
                )
            rows[index] = [named.get(outcome, 0) for outcome in outcomes]
    return rows


def _checked_table(solved: Solved, table: object) -> Array:
    counts, confusion = as_reals(table, "table"), solved.confusion
    if counts.shape != confusion.shape:
        raise InvalidInputError(
            f"table has shape {counts.shape}, but there are {len(confusion)} states and "
            f"{confusion.shape[1]} outcomes. Pass a row for each state and a column for each "
            "outcome."
        )
    labels = solved.source.labels, solved.scoring.outcome_labels()
    counts = matched(counts, Headings.of(table), *labels, "table")
    for index, row in enumerate(counts):
        if (row < 0).any() or (row % 1).any() or not row.any():
            raise InvalidInputError(
                f"Row {index} of table is {row.tolist()}. Pass how often each outcome occurred, "
                "as whole numbers that are not all 0; the test needs raw counts."
            )
    if counts.sum() > _MAX_COUNT:
        raise InvalidInputError(
            f"table has {counts.sum():.3g} shots, and the limit is {_MAX_COUNT:.0e}. Pass raw "
            "counts."
        )
    return counts.astype(int)
