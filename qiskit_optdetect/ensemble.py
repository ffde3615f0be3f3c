"""States with their priors and labels."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from numpy.typing import ArrayLike
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect.core import progress
from qiskit_optdetect.core.limits import COMPLEX_BYTES, generator, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.channels import transmission
from qiskit_optdetect.inputs.checks.labels import aligned
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.inputs.conversion import StateLike, as_named, as_numbers, position
from qiskit_optdetect.inputs.files import frames, loading
from qiskit_optdetect.inputs.files.found import Found, Kets, Wishes
from qiskit_optdetect.inputs.states import tomography
from qiskit_optdetect.inputs.states.gram import read_gram
from qiskit_optdetect.inputs.states.sources import (
    bloch_state,
    read_ensemble,
    read_states,
    with_names,
)
from qiskit_optdetect.model import copies
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.reporting import summaries
from qiskit_optdetect.reporting.tables import Summarised, Summary
from qiskit_optdetect.solvers import information


class Ensemble(Summarised):
    """States ρ_i that are sent with probabilities p_i. Immutable.

    Args:
        states: The states, in any mix of these forms: `Statevector`, `DensityMatrix`,
            `StabilizerState`, `QuantumCircuit`, a Qiskit label such as ``"0+"``, a polarisation
            such as ``"H"``, a ket such as ``"(|0>+|1>)/sqrt(2)"``, a vector, a square matrix or a
            QuTiP object. The keys of a dict become the labels. An `Ensemble` keeps its priors and
            labels unless you give new ones. Three real numbers are read as a qutrit; for Bloch
            vectors, use `from_bloch`.
        priors: The probability that each state is sent. By default they are equal.
        labels: A name for each state, for tables and plots.
        normalize: Rescale the states and the priors, however far off they are. Otherwise only
            values that are up to 2.5% off are repaired, with a warning.
        rank_tol: Eigenvalues up to this size count as noise, and are dropped. A strategy that
            allows no error also treats a direction as empty if the states have no more weight than
            this in it.
        project: Replace each matrix by the nearest state in Frobenius norm, however negative its
            eigenvalues are. This suits estimates from tomography. A warning says how far the states
            moved.

    Raises:
        InvalidInputError: An item is no state, or the items don't fit together.

    Example:
        >>> ensemble = Ensemble(["0", [1, 1]], priors=[30, 10], normalize=True)
        >>> ensemble.priors
        array([0.75, 0.25])
    """

    _copied: tuple[Source, int]

    @progress.shown("loading the states")
    def __init__(
        self,
        states: Ensemble | Iterable[StateLike] | Mapping[str, StateLike],
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        normalize: bool = False,
        rank_tol: float | None = None,
        project: bool = False,
    ) -> None:
        cleaning = Cleaning.of(normalize, rank_tol, project)
        self._source = read_ensemble(states, priors, labels, cleaning)

    @cached_property
    def _source(self) -> Source:
        """The content. Only that of copies of many pure states is made as late as this."""
        single, count = self._copied
        return single.copies(count)

    @property
    def _named(self) -> Source:
        """A source with these labels and priors, which needs no work."""
        return self._source if "_source" in vars(self) else self._copied[0]

    @classmethod
    def _around(cls, source: Source) -> Ensemble:
        ensemble = cls.__new__(cls)
        ensemble._source = source
        return ensemble

    @classmethod
    def from_gram(
        cls,
        gram: ArrayLike,
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        normalize: bool = False,
    ) -> Ensemble:
        """Pure states known only by their overlaps, ``gram[i][j]`` = ⟨ψ_i|ψ_j⟩.

        The best success depends on the overlaps alone. But many sets of states share the same
        overlaps, so the ensemble's `states` are only stand-ins: short vectors with those overlaps.
        The result's `povm` acts on the stand-ins, and the result has no circuit.

        Args:
            gram: A positive semidefinite matrix with ones on its diagonal.
            priors: The probability that each state is sent. By default they are equal.
            labels: A name for each state, for tables and plots.
            normalize: Rescale the states to length 1 and the priors to a sum of 1, however far off
                they are.

        Raises:
            InvalidInputError: No set of states has these overlaps.

        Example:
            >>> Ensemble.from_gram([[1, 0.6], [0.6, 1]]).dim
            2
        """
        repairs = Repairs()
        source = read_gram(as_numbers(gram, "gram"), normalize, repairs)
        return cls._around(with_names(source, priors, labels, normalize, repairs))

    @classmethod
    def from_bloch(
        cls,
        vectors: ArrayLike | Mapping[str, ArrayLike],
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        normalize: bool = False,
        rank_tol: float | None = None,
        project: bool = False,
    ) -> Ensemble:
        """The qubit states (1 + xX + yY + zZ)/2. A vector of length 1 is a pure state.

        Args:
            vectors: One (x, y, z) for each state, in a list or a dict.
            priors: The probability that each state is sent. By default they are equal.
            labels: A name for each state, for tables and plots.
            normalize: Rescale the priors, and shorten vectors that are longer than 1.
            rank_tol: Eigenvalues up to this size count as noise, and are dropped.
            project: Replace a vector that is longer than 1 by the nearest state, and warn how far
                that moved it.

        Raises:
            InvalidInputError: A vector has not three real entries, or is longer than 1.

        Example:
            >>> Ensemble.from_bloch([[0, 0, 1], [0.5, 0, 0]]).ranks
            (1, 2)
        """
        priors = aligned(priors, vectors, labels)
        labels = aligned(labels, vectors)
        items, keys = as_named(vectors, "vectors")
        repairs = Repairs()
        cleaning = Cleaning(normalize, project=project)
        states = [bloch_state(v, f"vectors[{i}]", cleaning, repairs) for i, v in enumerate(items)]
        repairs.report()
        typed = [Statevector(each) if each.ndim == 1 else each for each in states]
        names = keys if labels is None else labels
        return cls(typed, priors, labels=names, normalize=normalize, rank_tol=rank_tol)

    @classmethod
    @progress.shown("estimating the states")
    def from_counts(
        cls,
        counts: object,
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
    ) -> Ensemble:
        """The states of 1 to 5 qubits that make their tomography counts most likely.

        The ensemble remembers the counts. So `resampled` gives error bars, and a result's `analyze`
        allows for the scatter of the estimates when it tests the counts of a lab.

        Args:
            counts: A dict or a list of states. Each is a dict from every basis, such as ``"XZ"``
                with qubit 0 last, to Qiskit's counts or a `BitArray`. The bit 0 means the
                eigenvalue +1. Outcomes that never occurred may be absent, and each basis may have
                its own total.
            priors: The probability that each state is sent. By default they are equal.
            labels: A name for each state, in place of the keys.

        Raises:
            InvalidInputError: A basis is missing, bits have the wrong length, or a count is
                negative.

        Example:
            >>> z, x, y = {"0": 850, "1": 150}, {"0": 800, "1": 200}, {"0": 600, "1": 400}
            >>> Ensemble.from_counts({"a": {"Z": z, "X": x, "Y": y}})
            Ensemble of 1 state in dimension 2
              state   prior
              a      1.0000  mixed, Bloch vector (0.6, 0.2, 0.7)
        """
        priors, labels = aligned(priors, counts, labels), aligned(labels, counts)
        items, keys = as_named(counts, "counts")
        places = tuple(f"counts[{key!r}]" for key in keys or range(len(items)))
        states = list(map(tomography.of_bases, items, places))
        names = keys if labels is None else labels
        return cls._around(read_ensemble(states, priors, names, Cleaning(places=places)))

    @classmethod
    @progress.shown("loading the states")
    def from_file(
        cls,
        path: str | os.PathLike[str],
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        select: Iterable[str] | str | None = None,
        kets: Kets = "auto",
        normalize: bool = False,
        rank_tol: float | None = None,
        project: bool = False,
    ) -> Ensemble:
        r"""Read the states in a file, with their names and priors. Nothing is unpickled.

        Args:
            path: A table in text (CSV, TSV or spaces), or an .xlsx, JSON, .npy, .npz, .mat,
                OpenQASM or QPY file. Headings or keys may name Bloch or Stokes vectors, Pauli
                expectations, or the counts H, V, D, A, R, L, with R = (|0⟩ + i|1⟩)/√2.
            priors: The probability of each state. By default those in the file are used, or else
                equal ones.
            labels: A name for each state, in place of those in the file.
            select: The names of the states, sheets or variables to read. By default all are read.
            kets: "rows" or "columns" says that the numbers are amplitudes, and where each ket
                stands. For a stack of matrices, "rows" means that the first axis counts the states,
                and "columns" that the last one does. "auto" lets the headings and the norms decide,
                and warns if they leave a doubt.
            normalize: Rescale kets and priors, however far off they are.
            rank_tol: Eigenvalues up to this size count as noise, and are dropped.
            project: Replace each estimate by the nearest state, and warn how far that moved it.

        Raises:
            InvalidInputError: The file cannot be read. The message names the line and the cause.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("lab.csv").write_text("name;prior;a;b\nH;25%;1;0\nR;75%;0,6;0,8i")
            >>> ensemble = Ensemble.from_file("lab.csv")
            >>> ensemble.labels, ensemble.priors
            (('H', 'R'), array([0.25, 0.75]))
        """
        if not isinstance(path, str | os.PathLike):
            raise InvalidInputError(f"path is a {type(path).__name__}. Pass a file's name.")
        cleaning = Cleaning.of(normalize, rank_tol, project)
        found, wishes = Found(), Wishes.of(kets, normalize, select)
        found.add(loading.states_in(Path(path), wishes), Path(path).stem)
        return cls._around(loading.source_of(found, priors, labels, cleaning, bool(wishes.select)))

    @classmethod
    @progress.shown("loading the states")
    def from_table(
        cls,
        table: object,
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        select: Iterable[str] | str | None = None,
        kets: Kets = "auto",
        normalize: bool = False,
        rank_tol: float | None = None,
        project: bool = False,
    ) -> Ensemble:
        """The states in a table, which is read by its headings as a table in a file is.

        Args:
            table: A pandas `DataFrame`, or a dict of columns. Its headings may name Bloch or Stokes
                vectors, Pauli expectations or counts; otherwise it holds amplitudes. An index of
                text gives the labels.
            priors: The probability of each state. By default a column headed "prior" is used, or
                else they are equal.
            labels: A name for each state, in place of the table's own.
            select: The names of the states to read. By default all are read.
            kets: "rows" or "columns" says that the numbers are amplitudes, and where each ket
                stands. "auto" lets the headings and the norms decide.
            normalize: Rescale kets and priors of any size.
            rank_tol: Eigenvalues up to this size count as noise, and are dropped.
            project: Replace each estimate by the nearest state, and warn how far that moved it.

        Raises:
            InvalidInputError: The table cannot be read. In the message, the headings are line 1.

        Example:
            >>> table = {"name": ["up", "right"], "x": [0, 0.5], "y": [0, 0], "z": [1, 0]}
            >>> ensemble = Ensemble.from_table(table)
            >>> ensemble.labels, ensemble.ranks
            (('up', 'right'), (1, 2))
        """
        cleaning = Cleaning.of(normalize, rank_tol, project)
        wishes = Wishes.of(kets, normalize, select)
        found = loading.states_in_sheet(frames.as_sheet(table), "the table", wishes)
        found.labels = [label or str(index) for index, label in enumerate(found.labels)]
        found = loading.selected(found, wishes.select, "the table")
        if hasattr(table, "index") and not wishes.select:  # Priors may be a Series like it.
            priors, labels = (aligned(each, table.index.to_series()) for each in (priors, labels))
        return cls._around(loading.source_of(found, priors, labels, cleaning, bool(wishes.select)))

    def __getitem__(self, key: int | str) -> Statevector | DensityMatrix:
        """The state of that index or label."""
        return self._source.qiskit_states(position(key, self.labels))[0]

    def __iter__(self) -> Iterator[Statevector | DensityMatrix]:
        return iter(self.states)

    def __len__(self) -> int:
        return len(self._named)

    def _summary(self) -> Summary:
        return summaries.of_source(self._source)

    @property
    def states(self) -> tuple[Statevector | DensityMatrix, ...]:
        """Fresh copies of the states: a `Statevector` if pure, else a `DensityMatrix`.

        Raises:
            InvalidInputError: They are on too many qubits to write out.
        """
        return self._source.qiskit_states()

    @property
    def priors(self) -> Array:
        """The probability that each state is sent."""
        return read_only(self._named.priors)

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._named.labels

    @property
    def dim(self) -> int:
        """The dimension of the states."""
        return self._source.space.dim

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each state: 1 if it is pure."""
        return tuple(self._source.states.ranks.tolist())

    @property
    def truncation_error(self) -> float:
        """The most that dropped eigenvalues or Fock levels can change any probability."""
        return float((self._source.errors / 2 + self._source.noise).max())

    def resampled(self, seed: int | None = None) -> Ensemble:
        """The estimates from counts that are drawn afresh from these estimates, with equal totals.

        Any figure scatters over many such ensembles as it would over repeats of the tomography.

        Args:
            seed: Makes the draw repeatable.

        Raises:
            InvalidInputError: The states did not come straight from whole numbers of counts.

        Example:
            >>> bases = {"Z": {"0": 85, "1": 15}, "X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}}
            >>> Ensemble.from_counts([bases]).resampled(seed=1).ranks
            (2,)
        """
        if not self._source.has_shots:
            remedy = "Make the ensemble with from_counts, or from a table of counts."
            if self._source.is_estimate:
                remedy = "Resample first, and then call copies, evolve or merged."
            if self._source.counts:
                remedy = (
                    "Rates, powers and shares do not say how many events there were. Give those."
                )
            raise InvalidInputError(f"These states have no raw counts to draw afresh. {remedy}")
        return self._around(self._source.resampled(generator(seed)))

    def merged(self) -> Ensemble:
        """One mixed state for each label: Σ p_i ρ_i / Σ p_i over the states that carry it.

        Their priors are added, and the labels keep the order in which they first appear. This
        turns labelled samples into the classes that a classifier has to tell apart.

        Raises:
            InvalidInputError: They are copies of mixed qubits that are not written out.

        Example:
            >>> Ensemble(["0", "1", "+"], labels=["cat", "dog", "cat"]).merged()
            Ensemble of 2 states in dimension 2
              state   prior
              cat    0.6667  mixed, Bloch vector (0.5, 0, 0.5)
              dog    0.3333  |1>
        """
        return self._around(self._source.merged())

    def copies(self, k: int) -> Ensemble:
        """The states ρ_i ⊗ … ⊗ ρ_i, with `k` factors that are measured together.

        Many copies have too many amplitudes to write out. That is so beyond dimension 1,024 for
        pure states, and beyond about 12 copies for mixed qubits. `states`, `dim` and the result's
        `povm` then describe stand-ins: small states that give the same optimum. The POVM still
        gives the true probabilities for other copies, and a result for copies of qubits still has
        circuits on all of the real qubits.

        Args:
            k: The number of copies.

        Raises:
            InvalidInputError: `k` is no positive integer, or the copies don't fit in memory.

        Example:
            >>> Ensemble(["0", "+"]).copies(3).dim
            8
        """
        k = whole_number(k, "k", 1)
        if k == 1 or len(self) <= copies.BATCH or not self._source.states.is_pure:
            return self if k == 1 else self._around(self._source.copies(k))
        # Their stand-ins take a time that grows with the cube of the states, and may not be needed.
        ensemble = Ensemble.__new__(Ensemble)
        ensemble._copied = self._source, k
        return ensemble

    def chernoff_exponent(self) -> float:
        """The rate ξ at which the least error falls with the number k of copies, as exp(−ξk).

        For two states, ξ = −ln min Tr ρ^s σ^(1−s) over 0 ≤ s ≤ 1. For more, it is the least over
        all pairs. The priors do not matter, except that a state with the prior 0 is left out.
        It is 0 if two states are equal, and infinite if all are orthogonal within 1e-14.

        Example:
            >>> round(Ensemble.from_bloch([[0, 0, 0.8], [0, 0, -0.8]]).chernoff_exponent(), 6)
            0.510826
        """
        return self._source.chernoff_exponent()

    def mutual_information(self, povm: POVM) -> float:
        """The bits that the outcome of a measurement gives about the state that was sent.

        I = Σ p_i P(j|i) log₂(P(j|i) / P(j)), where P(j) is the overall probability of outcome j.

        Args:
            povm: Any measurement of these states, such as a result's `povm`.

        Raises:
            InvalidInputError: `povm` is no POVM, or is one for another system.

        Example:
            >>> from qiskit_optdetect import POVM
            >>> round(Ensemble(["0", "1"]).mutual_information(POVM.from_vectors(["0", "1"])), 6)
            1.0
        """
        if not isinstance(povm, POVM):
            raise InvalidInputError(
                f"povm is a {type(povm).__name__}. Pass a POVM, such as result.povm or "
                "POVM(elements)."
            )
        return information.mutual_information(self.priors, povm.probabilities(self))

    def holevo_information(self) -> float:
        """Holevo's bound χ = S(Σ p_i ρ_i) − Σ p_i S(ρ_i), where S is the entropy in bits.

        No measurement gives more `mutual_information` than this. One reaches it only if the
        states commute.

        Example:
            >>> round(Ensemble(["0", "+"]).holevo_information(), 6)
            0.600876
        """
        return information.holevo_information(self._source)

    @progress.shown("searching")
    def accessible_information(self) -> tuple[float, POVM]:
        """The most `mutual_information` that a search finds, and the measurement that gives it.

        The search is local, from several fixed starts, so the true accessible information may be
        larger. It is at most `holevo_information`. The POVM may have more outcomes than there are
        states, and its outcomes are numbered instead of naming a state.

        Raises:
            InvalidInputError: The states span more than 16 dimensions.

        Example:
            >>> from qiskit_optdetect.library import trine
            >>> bits, povm = trine().accessible_information()
            >>> round(bits, 6), len(povm)
            (0.584963, 3)
        """
        povm = POVM._around(information.most_informative(self._source))
        return self.mutual_information(povm), povm

    def evolve(self, channel: object, qargs: list[int] | None = None) -> Ensemble:
        """The states Σ_a K_a ρ_i K_a† that arrive through a known channel.

        Args:
            channel: A gate or a channel, in any form that `ChannelDiscrimination` takes.
            qargs: The subsystems that it acts on. All by default.

        Raises:
            InvalidInputError: It is no trace-preserving channel, or its size does not fit.

        Example:
            >>> from qiskit_aer.noise import depolarizing_error
            >>> Ensemble(["0", "+"]).evolve(depolarizing_error(0.1, 1)).ranks
            (2, 2)
        """
        self._source.space.require_amplitudes("pass through a channel")
        require_memory(
            4 * COMPLEX_BYTES * len(self) * self.dim**2,
            f"Density matrices {self._source.space}",
            "Use fewer qubits.",
        )
        evolved, error = transmission.evolved(self.states, channel, qargs)
        arrived = read_states(list(evolved), Cleaning(normalize=True), Repairs())
        arrived = replace(arrived, errors=arrived.errors + error)
        return self._around(self._source.with_evolved_states(arrived))
