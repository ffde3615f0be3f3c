"""What a reader has found, with all that it has to report."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks.labels import unused_label
from qiskit_optdetect.inputs.conversion import as_named

Kets = Literal["auto", "rows", "columns"]


class Wishes(NamedTuple):
    """What the user has said about a file or a table. See `Ensemble.from_file`."""

    kets: Kets = "auto"
    normalize: bool = False
    select: tuple[str, ...] = ()

    @classmethod
    def of(cls, kets: Kets, normalize: bool, select: object) -> "Wishes":
        if kets not in get_args(Kets):
            raise InvalidInputError(f"kets is {kets!r}. Use 'auto', 'rows' or 'columns'.")
        if select is None:
            return cls(kets, normalize)
        names, _ = as_named([select] if isinstance(select, str) else select, "select")
        return cls(kets, normalize, tuple(dict.fromkeys(map(str, names))))


@dataclass
class Found:
    """The states that a file or a typed word gave, before they are checked."""

    states: list[object] = field(default_factory=list)
    #: None for a state that has no name of its own.
    labels: list[str | None] = field(default_factory=list)
    #: What an error calls each state.
    places: list[str] = field(default_factory=list)
    priors: list[float] | None = None
    #: What the numbers were taken for, unless that is amplitudes. The ensemble prints it.
    meanings: list[str] = field(default_factory=list)
    #: How the file was read, and what was rightly skipped. These go to the log.
    notes: list[str] = field(default_factory=list)
    #: Interpretations that the user should confirm. These become warnings.
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def single(cls, state: object, place: str, label: str | None = None) -> "Found":
        return cls([state], [label], [place])

    def add(self, other: "Found", name: str) -> None:
        """Append `other`, whose nameless states are called after `name`."""
        if self.states and other.states and (self.priors is None) != (other.priors is None):
            raise InvalidInputError(
                f"Only some states come with priors; {other.places[0]} is the first that differs. "
                "Give priors for all or for none."
            )
        if other.priors is not None:
            self.priors = [*(self.priors or []), *other.priors]
        taken = {*self.labels, *other.labels}
        for index, label in enumerate(other.labels):
            default = name if len(other.states) == 1 else f"{name}[{index}]"
            self.labels.append(label or unused_label(default, taken))
        self.states += other.states
        self.places += other.places
        self.meanings += other.meanings
        self.notes += other.notes
        self.doubts += other.doubts
