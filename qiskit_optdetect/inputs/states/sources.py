"""From a user's list of states to a `Source`."""

import math
import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect.core import sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, unit_rows
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs import notation
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.labels import aligned, checked_labels, default_labels
from qiskit_optdetect.inputs.checks.matrices import factored_state, flawless_states
from qiskit_optdetect.inputs.checks.priors import checked_priors
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.inputs.conversion import (
    ChannelAsStateError,
    as_named,
    as_reals,
    as_recipe,
    as_state_array,
    as_state_arrays,
)
from qiskit_optdetect.inputs.states import mps_states, tomography
from qiskit_optdetect.inputs.states.preparations import Preparation
from qiskit_optdetect.model.change_of_basis import share_coordinates
from qiskit_optdetect.model.source import Source, origin_of
from qiskit_optdetect.model.spaces import MPSSpace, Space
from qiskit_optdetect.model.state_counts import StateCounts
from qiskit_optdetect.model.subsystems import default_dims
from qiskit_optdetect.mps import states as mps

_MANY_STATES = 100


def read_ensemble(
    states: object, priors: object = None, labels: object = None, cleaning: Cleaning | None = None
) -> Source:
    """The content of an `Ensemble`, from its arguments. `states` may be an `Ensemble` itself."""
    cleaning, repairs = cleaning or Cleaning(), Repairs()
    priors, labels = aligned(priors, states, labels), aligned(labels, states)
    source = content_of(states)
    if source is None:
        _refuse_files_and_counts(states)
        items, keys = as_named(states, "states")
        source = read_states(items, cleaning, repairs)
        labels = keys if labels is None else labels
    elif cleaning.rank_tol is not None:
        source = without_noise(source, cleaning.rank_tol)
    return with_names(source, priors, labels, cleaning.normalize, repairs)


def _refuse_files_and_counts(states: object) -> None:
    if isinstance(states, os.PathLike) or (
        isinstance(states, str) and re.search(r"\.[a-z]", states)
    ):
        raise InvalidInputError(
            f"states is a file's name. Pass Ensemble.from_file({str(states)!r})."
        )
    items = states.values() if isinstance(states, dict) else states
    first = next(iter(items), None) if isinstance(states, dict | list | tuple) else None  # type: ignore[call-overload]
    if tomography.looks_like_bases(first) or tomography.looks_like_counts(first):
        raise InvalidInputError(
            "states holds counts. Give each state its counts in every basis, and pass those to "
            "Ensemble.from_counts."
        )


def content_of(item: object) -> Source | None:
    """The content of an `Ensemble`; None for anything else."""
    source = getattr(item, "_source", None)
    return source if isinstance(source, Source) else None


def read_states(items: list[object], cleaning: Cleaning, repairs: Repairs) -> Source:
    """States in any form, with equal priors and default labels."""
    if StateCounts in set(map(type, items)):
        return _with_estimates(items, cleaning, repairs)
    try:
        return _source(items, cleaning, repairs)
    except ChannelAsStateError:
        raise
    except InvalidInputError as error:
        if not all(map(mistakes.is_operation, items)):
            raise
        # The usual advice to rescale them would have them solved as states, which gives a wrong
        # answer.
        raise InvalidInputError(
            f"{cleaning.name(0)} and the others look like gates or channels, not states. Tell "
            "those apart with ChannelDiscrimination, which also finds the best input. Only if you "
            "mean them as density matrices, divide each by its trace."
        ) from error


def _with_estimates(items: list[object], cleaning: Cleaning, repairs: Repairs) -> Source:
    counts: list[StateCounts | None] = [None] * len(items)
    states = list(items)
    for index, item in enumerate(items):
        if isinstance(item, StateCounts):
            counts[index] = item = replace(item, is_projected=cleaning.project)
            states[index] = item.linear() if cleaning.project else item.estimate()
    return replace(read_states(states, cleaning, repairs), is_estimate=True, counts=tuple(counts))


def _source(items: list[object], cleaning: Cleaning, repairs: Repairs) -> Source:
    if cleaning.rank_tol is None and (source := _many_small_states(items)):
        return source
    levels = notation.levels(items)
    recipes = [as_recipe(item, cleaning.name(index), levels) for index, item in enumerate(items)]
    found = mps_states.as_shared_mps(recipes)
    if found is None:
        source = _dense_source(recipes, cleaning, repairs)
    else:
        (mps, kets), discarded = found
        # A ket that is off by a norm ε is off by at most 2ε in trace norm.
        source = Source.of_kets(MPSSpace((2,) * len(mps), mps), unit_rows(kets), 2 * discarded)
    circuits = tuple(
        recipe.circuit if isinstance(recipe, Preparation) and recipe.is_runnable else None
        for recipe in recipes
    )
    if all(circuit is None for circuit in circuits):
        circuits = ()
    labels = default_labels(items)
    return replace(source, labels=labels, rank_tol=cleaning.rank_tol, circuits=circuits)


def _many_small_states(items: list[object]) -> Source | None:
    """Read many valid states of one type and size all at once; None for any others."""
    kinds, count = set(map(type, items)), len(items)
    if count < _MANY_STATES or kinds not in ({np.ndarray}, {Statevector}, {DensityMatrix}):
        return None
    arrays: list[Any] = items
    all_dims = set() if kinds == {np.ndarray} else {each.dims() for each in arrays}
    arrays = [each.data for each in arrays] if all_dims else arrays
    (shape, dtype), *others = {(each.shape, each.dtype) for each in arrays}
    is_small = shape[1:] in ((), shape[:1]) and 1 < sum(shape[:1]) < sparsity.LEAST_SPLIT_DIM
    if others or len(all_dims) > 1 or not is_small or dtype not in (float, complex):
        return None
    stack = np.array(arrays)
    found = flawless_states(stack) if np.isfinite(stack).all() else None
    if found is None:
        return None
    space = Space(all_dims.pop() if all_dims else default_dims(shape[0]))
    labels = tuple(map(str, range(count)))
    return Source(found[0], space, np.full(count, 1 / count), labels, found[1], np.zeros(count))


def _dense_source(recipes: list[object], cleaning: Cleaning, repairs: Repairs) -> Source:
    arrays, dims = as_state_arrays(recipes, cleaning.normalize, cleaning.name)
    factored = [
        factored_state(array, cleaning.name(index), cleaning, repairs, arrays)
        for index, array in enumerate(arrays)
    ]
    kets, scales, errors, noise = zip(*factored)
    states = Factors.from_blocks(kets)
    # In place, for the rows may be gigabytes. A factor's rows are bras.
    rows = states.rows
    rows *= np.array(scales).repeat(states.ranks)[:, None]
    np.conjugate(rows, out=rows)
    priors = np.full(len(recipes), 1 / len(recipes))
    return Source(states, Space(dims), priors, (), np.array(errors), np.array(noise))


def with_names(
    source: Source, priors: object, labels: object, normalize: bool, repairs: Repairs
) -> Source:
    """Give the states their priors and labels, and warn of all repairs that were made."""
    if labels is not None:
        source = replace(source, labels=checked_labels(labels, len(source)))
    if priors is not None:
        source = replace(source, priors=checked_priors(priors, source.labels, normalize, repairs))
    repairs.report()
    return source


def without_noise(source: Source, rank_tol: float) -> Source:
    if source.states.is_pure:
        return replace(source, rank_tol=rank_tol)
    source.space.require_amplitudes("drop eigenvalues from")
    cleaning = Cleaning(normalize=True, rank_tol=rank_tol)
    cleaned = read_states(list(source.qiskit_states()), cleaning, Repairs())
    return replace(source.with_evolved_states(cleaned), counts=source.counts)


def read_state(state: object, povm_space: Space) -> tuple[Factors, Space]:
    """One state that a POVM in `povm_space` is to measure, and what its coordinates stand for."""
    origin = origin_of(state)
    if origin is not None:
        return origin
    sizes = set(povm_space.subsystems[0] if povm_space.subsystems else ())
    is_ket_of_qudits = isinstance(state, str) and "|" in state and len(sizes) == 1
    levels = sizes.pop() if is_ket_of_qudits and not povm_space.num_modes else 2
    recipe = as_recipe(state, "state", max(levels, notation.levels([state])))
    num_qubits = mps_states.num_qubits(recipe)
    if num_qubits > mps_states.DENSE_QUBITS:
        share_coordinates(povm_space, Space((2,) * num_qubits))  # Before any work is done.
        if not povm_space.is_dense:
            found = mps.shared([mps_states.as_mps(recipe, "state")[0]])
            assert found is not None  # One state has no larger bond than several may share.
            chain, kets = found[0]
            return Factors(kets.conj(), np.ones(1, int)), MPSSpace((2,) * num_qubits, chain)

    array, dims = as_state_array(recipe, "state")
    space = Space(dims or default_dims(len(array)))
    is_one_mode = povm_space.is_dense and povm_space.num_modes == 1
    if is_one_mode and not isinstance(state, str | QuantumCircuit):
        space = replace(space, cutoffs=(len(array),))  # Its entries are those of the Fock levels.
    may_be_stand_in = (
        not (num_qubits or povm_space.has_amplitudes) and len(array) == povm_space.size
    )
    if may_be_stand_in and not _has_real_dim(povm_space, len(array)):
        warn(
            f"The POVM is {povm_space}, so state was taken for one of its stand-ins. For any other "
            "state, pass an Ensemble that was made like the POVM's own."
        )
        space = povm_space
    repairs = Repairs()
    cleaning = Cleaning(rescaling="divide it by its norm or trace")
    factored = factored_state(array, "state", cleaning, repairs, [])
    repairs.report()
    return Factors.from_blocks([factored.scale * factored.kets.conj()]), space


def _has_real_dim(space: Space, dim: int) -> bool:
    if space.subsystems is None:
        return False
    dims, count = space.subsystems
    return count <= dim and math.prod(dims) ** count == dim


def bloch_state(given: object, name: str, cleaning: Cleaning, repairs: Repairs) -> Array:
    """The state (1 + r·σ)/2, as a ket if it is pure."""
    vector = as_reals(given, name)
    if vector.shape != (3,):
        raise InvalidInputError(
            f"{name} has shape {vector.shape}. Pass a list of vectors (x, y, z)."
        )
    x, y, z = vector.astype(float)
    length = math.hypot(x, y, z)
    if length > 1 + tolerances.TYPED and cleaning.project:
        repairs.note_projection((length - 1) / 2, name)
    elif length > 1 + tolerances.TYPED and not cleaning.normalize:
        remedy = (
            "A Bloch vector is at most 1 long. If it is an estimate, project=True takes the "
            "nearest state; if it gives only a direction, pass normalize=True."
        )
        repairs.note(length - 1, vector, f"{name} has length {length:.6g}", remedy)
    if length < 1 - 8 * np.finfo(vector.dtype).eps:
        matrix: Array = np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]) / 2
        return matrix
    # Of the two columns of the projector, take the one that is far from zero.
    ket = np.array([length + z, x + 1j * y] if z >= 0 else [x - 1j * y, length - z])
    unit: Array = ket / np.linalg.norm(ket)
    return unit
