"""From a user's list of states to a `Source`."""

import math
from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, unit_rows
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import mistakes, mps_states
from qiskit_optdetect.inputs.conversion import (
    ChannelAsStateError,
    as_reals,
    as_recipe,
    as_state_array,
    as_state_arrays,
)
from qiskit_optdetect.inputs.labels import checked_labels, default_labels
from qiskit_optdetect.inputs.matrices import factored_state
from qiskit_optdetect.inputs.preparations import Preparation
from qiskit_optdetect.inputs.priors import checked_priors
from qiskit_optdetect.inputs.repairs import Cleaning, Repairs
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import MPSSpace, Space
from qiskit_optdetect.model.subsystems import require_same_subsystems


def read_states(items: list[object], cleaning: Cleaning, repairs: Repairs) -> Source:
    """States in any form, with equal priors and default labels."""
    try:
        return _source(items, cleaning, repairs)
    except ChannelAsStateError:
        raise
    except InvalidInputError as error:
        if not all(map(mistakes.is_operation, items)):
            raise
        # Rescaled, they would be solved as states, whose optimum is lower.
        raise InvalidInputError(
            f"{cleaning.name(0)} and the others look like gates or channels, not states. Tell "
            "those apart with ChannelDiscrimination, which also finds the best input. Only if you "
            "mean them as density matrices, divide each by its trace."
        ) from error


def _source(items: list[object], cleaning: Cleaning, repairs: Repairs) -> Source:
    recipes = [as_recipe(item, cleaning.name(index)) for index, item in enumerate(items)]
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
    """`source` with other priors or labels, where they are not None. Reports all `repairs`."""
    if labels is not None:
        source = replace(source, labels=checked_labels(labels, len(source)))
    if priors is not None:
        source = replace(source, priors=checked_priors(priors, source.labels, normalize, repairs))
    repairs.report()
    return source


def without_noise(source: Source, rank_tol: float) -> Source:
    """`source` without the eigenvalues up to `rank_tol`."""
    if source.states.is_pure:
        return replace(source, rank_tol=rank_tol)
    source.space.require_amplitudes("drop eigenvalues from")
    cleaning = Cleaning(normalize=True, rank_tol=rank_tol)
    return source.with_evolved_states(
        read_states(list(source.qiskit_states()), cleaning, Repairs())
    )


def coordinates(state: object, space: Space) -> Array:
    """One further state ρ = K K†, as columns K of coordinates in `space`."""
    recipe = as_recipe(state, "state")
    num_qubits = mps_states.num_qubits(recipe)
    if not space.is_dense and num_qubits == space.num_qubits:
        mps, _ = mps_states.as_mps(recipe, "state")
        columns = space.coordinates_of_mps(mps)
        if columns is not None:
            return columns
    if num_qubits > mps_states.DENSE_QUBITS and 2**num_qubits != space.dim:
        raise InvalidInputError(
            f"state has {num_qubits} qubits, but the POVM is {space}. Pass a state of the same "
            "dimension."
        )

    array, dims = as_state_array(recipe, "state")
    if len(array) != space.dim:
        raise InvalidInputError(
            f"state has dimension {len(array)}, but the POVM is {space}. "
            "Pass a state of the same dimension."
        )
    if num_qubits:  # A label or a circuit is no stand-in.
        space.require_same_basis(Space(array.shape[:1]), "state")
    if dims:
        require_same_subsystems(space.dims, dims, "state")
    repairs = Repairs()
    cleaning = Cleaning(rescaling="divide it by its norm or trace")
    factored = factored_state(array, "state", cleaning, repairs, [])
    repairs.report()
    return factored.scale * space.coordinates(factored.kets).T


def bloch_state(given: object, name: str, may_shorten: bool, repairs: Repairs) -> Array:
    """(1 + r·σ)/2, as a ket if it is pure."""
    vector = as_reals(given, name)
    if vector.shape != (3,):
        raise InvalidInputError(
            f"{name} has shape {vector.shape}. Pass a list of vectors (x, y, z)."
        )
    x, y, z = vector.astype(float)
    length = math.hypot(x, y, z)
    if length > 1 + tolerances.TYPED and not may_shorten:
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
