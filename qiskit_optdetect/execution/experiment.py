"""The circuits of a verification, each labelled so that its shots can be counted later.

A *pub* is one circuit with its number of shots. All pubs ask for the same number, which makes them
one job with independent random streams, and each records how many of its shots count.
reporting/README.md lists the keys of their metadata, which no other module knows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.core.formats import Plain, require_version
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.compact import CompactAer
from qiskit_optdetect.execution.compiler import joined
from qiskit_optdetect.execution.tally import Prediction
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis.decoding import decoders
from qiskit_optdetect.synthesis.decoding.decoders import Decoder

FORMAT_VERSION = 4
_KEY = "optdetect_verification"
_MAX_SHOTS = 200_000_000  # In all: minutes on a simulator, and most of a day on a device.

Pub = tuple[QuantumCircuit, None, int]


class Readout(NamedTuple):
    """How to read the shots of a run, and what to compare them with."""

    register: str
    decoder: Decoder
    prediction: Prediction
    #: For each state that is sent as a pair of pubs, the `chances` of its `SecondEigenvectors`.
    mixing: Mapping[int, Array]
    #: The backend's name and its qubits. Older metadata has neither.
    backend: str | None
    layout: tuple[int, ...] | None


class PubLabel(NamedTuple):
    """The place of a pub in its run, the state that it sends, and how many of its shots count."""

    position: int
    state: int
    shots: int


@dataclass(frozen=True)
class Experiment:
    """A measurement and the preparations before it. Pubs are made on demand, for they are large."""

    solved: Solved
    #: In the backend's own gates and qubits.
    measurement: QuantumCircuit
    readout: Readout
    #: The compiled preparations, each with its number of shots.
    inputs: list[Input]
    shots_per_pub: int
    #: Whether a simulator should use an MPS.
    needs_mps: bool = False
    #: What runs the circuits in place of the backend's own simulator, if anything may.
    compact: CompactAer | None = None
    #: The qubits on which the state must exist at one instant. Empty where time plays no part.
    together: Sequence[int] = ()
    #: On one of IBM's devices, with the pause between shots; otherwise 0.
    seconds_per_shot: float = 0.0
    #: The vendor's last transpiler stage, if it has one. That has to see each whole circuit.
    last_stage: Callable[[QuantumCircuit], QuantumCircuit] | None = None
    #: Its place among the experiments that share their jobs.
    place: int = 0

    @cached_property
    def preparations(self) -> list[tuple[PubLabel, QuantumCircuit]]:
        """The label and the preparation of each pub. An input gets as many as its shots need."""
        pubs: list[tuple[PubLabel, QuantumCircuit]] = []
        for each in self.inputs:
            for start in range(0, each.shots, self.shots_per_pub):
                shots = min(self.shots_per_pub, each.shots - start)
                for preparation in each.preparations:
                    pubs.append((PubLabel(len(pubs), each.state, shots), preparation))
        return pubs

    def __len__(self) -> int:
        return len(self.preparations)

    @property
    def device_seconds(self) -> float:
        """Roughly how long all pubs keep one of IBM's devices busy."""
        return len(self) * self.shots_per_pub * self.seconds_per_shot

    def pub(self, position: int) -> Pub:
        label, preparation = self.preparations[position]
        circuit = joined(preparation, self.measurement, self.together)
        if self.last_stage is not None:
            circuit = self.last_stage(circuit)
        circuit.metadata = {_KEY: self._stored(label)}
        return circuit, None, self.shots_per_pub

    def _stored(self, label: PubLabel) -> Plain:
        register, decoder, prediction, mixing, backend, layout = self.readout
        entries: Plain = {
            "version": decoder.format_version,
            "result": self.solved.fingerprint,
            "problem": self.solved.strict_fingerprint,
            "experiment": self.place,
            "index": label.position,
            "state": label.state,
            "shots": label.shots,
        }
        if label.position == 0:
            entries["run"] = {
                "pubs": len(self),
                "register": register,
                "backend": backend,
                "layout": layout and list(layout),
                "parities": None,
                **prediction.stored(),
                **decoder.stored(),
            }
            if mixing:
                entries["run"]["mixing"] = [[state, mixing[state].tolist()] for state in mixing]
        return entries


class StoredRun(NamedTuple):
    """What the metadata of a run's pubs says."""

    readout: Readout
    #: In the order of the run: each pub's label, and its index among all the metadata.
    pubs: list[tuple[PubLabel, int]]
    #: Whether it is from a release whose fingerprint left out `ppt` and `rank_tol`.
    has_weak_fingerprint: bool


def read_run(solved: Solved, circuit_metadata: list[Plain | None]) -> StoredRun:
    """Pick out the pubs of the one run for `solved`, and check that they are all there.

    Raises:
        InvalidInputError: Its pubs are missing or repeated.
        KeyError: It is no metadata of ours.
    """
    ours = {i: each[_KEY] for i, each in enumerate(circuit_metadata) if each and _KEY in each}
    if circuit_metadata and not ours:
        raise KeyError(_KEY)
    for entries in ours.values():
        require_version(entries.get("version"), FORMAT_VERSION, "job_result")
    wanted = solved.fingerprint, solved.strict_fingerprint
    fingerprints = {i: (x["result"], x.get("problem", wanted[1])) for i, x in ours.items()}
    own = {i: each for i, each in ours.items() if fingerprints[i] == wanted}
    if ours and not own:
        raise InvalidInputError(
            "job_result belongs to another result. Load the one whose pubs were run."
        )
    places = sorted({each.get("experiment", 0) for each in own.values()})
    if len(places) > 1:
        raise InvalidInputError(
            f"job_result has {len(places)} runs of this result. Pass only the pubs in whose "
            f"metadata['circuit_metadata'][{_KEY!r}]['experiment'] is the same one of {places}."
        )
    pubs = sorted((PubLabel(x["index"], x["state"], x["shots"]), index) for index, x in own.items())
    first = own[pubs[0][1]] if pubs else {}
    run = first.get("run")
    if run is None or [label.position for label, _ in pubs] != list(range(run["pubs"])):
        raise InvalidInputError(
            f"job_result has {len(own)} pubs of this result, with some missing or repeated. "
            "Pass the result of every pub of one run once."
        )
    prediction = Prediction.restored(run)
    decoder = decoders.restored(run, prediction.ideal.shape[1])
    mixing = {state: np.array(chances) for state, chances in run.get("mixing", [])}
    layout = tuple(run["layout"]) if "layout" in run else None
    readout = Readout(run["register"], decoder, prediction, mixing, run.get("backend"), layout)
    return StoredRun(readout, pubs, "problem" not in first)


def checked_shots(given: int, solved: Solved) -> int:
    """The shots for each state, if a run can have that many."""
    kinds = {"backend": BackendV2, "sampler": BaseSamplerV2, "circuit": QuantumCircuit}
    for keyword, kind in kinds.items():
        if isinstance(given, kind):
            raise InvalidInputError(
                f"The first argument is the number of shots, but it got a {keyword}. Pass that by "
                f"name, as {keyword}=..."
            )
    shots = whole_number(given, "shots", 1)
    count = len(solved.source)
    if shots * count > _MAX_SHOTS:
        raise InvalidInputError(
            f"shots is {shots:,} for each of {count} states, and the limit is {_MAX_SHOTS:,} in "
            "all. Use fewer: a million fix each rate to 0.001."
        )
    solved.source.space.require_qubits("run a circuit on")
    require_memory(
        8 * COMPLEX_BYTES * count * solved.scoring.num_outcomes,
        f"The tables of a run with {count} states",
        "Run to_circuit() on a few of them yourself.",
    )
    return shots
