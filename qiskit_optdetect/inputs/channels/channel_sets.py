"""From a user's list of gates and channels to a `ChannelSet`."""

import math

import numpy as np
from qiskit.circuit import Instruction

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.channels.kraus import Channel, check_other_forms, read_channel
from qiskit_optdetect.inputs.checks.labels import aligned, checked_labels, default_labels
from qiskit_optdetect.inputs.checks.matrices import factored_state
from qiskit_optdetect.inputs.checks.priors import checked_priors
from qiskit_optdetect.inputs.checks.repairs import Cleaning, Repairs
from qiskit_optdetect.inputs.conversion import as_named, as_state_array
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.spaces import Dims
from qiskit_optdetect.model.subsystems import default_dims, require_same_subsystems, shared_dims


def read_channels(
    given: object, priors: object, labels: object, uses: int, adaptive: bool, project: bool
) -> ChannelSet:
    """Check the arguments of `ChannelDiscrimination`."""
    is_povm = isinstance(getattr(given, "_measurement", None), Measurement)
    if isinstance(given, Instruction) or hasattr(given, "to_quantumchannel") or is_povm:
        raise InvalidInputError("channels is a single channel. Pass a list of two or more.")
    priors = aligned(priors, given, labels)
    labels = aligned(labels, given)
    items, keys = as_named(given, "channels")
    if len(items) < 2:
        raise InvalidInputError("channels has one item. Pass two or more to tell apart.")

    check_other_forms(items)
    repairs = Repairs()
    channels = [
        read_channel(item, f"channels[{index}]", repairs, project=project)
        for index, item in enumerate(items)
    ]
    channels = _with_shared_outcomes(channels)
    inputs, outputs = _shared_subsystems(channels)
    if labels is None:
        labels = keys or default_labels(items, "channel")
    names = checked_labels(labels, len(items), "channel")
    weights = np.full(len(items), 1 / len(items))
    if priors is not None:
        weights = checked_priors(priors, names, None, repairs, "channel")
    repairs.report()
    moves = [
        f"channels[{i}] by {each.moved:.2g}"
        for i, each in enumerate(channels)
        if each.moved > tolerances.CHANNEL
    ]
    if moves:
        warn(f"project=True moved {', '.join(moves)}, as a share of the Choi matrix's norm.")
    return ChannelSet(
        kraus=tuple(channel.kraus for channel in channels),
        inputs=inputs,
        outputs=outputs,
        priors=weights,
        labels=names,
        errors=np.array([channel.error for channel in channels]),
        uses=uses,
        circuits=tuple(channel.circuit for channel in channels),
        adaptive=adaptive and uses > 1,
    )


def read_probe(given: object, channels: ChannelSet) -> Array:
    """A user's probe as a matrix of reference by input, or a stack of them if it is mixed."""
    if channels.adaptive:
        raise InvalidInputError(
            "probe cannot be fixed for adaptive uses, for the first step could undo it. Leave "
            "probe or adaptive out."
        )
    array, dims = as_state_array(given, "probe")
    repairs = Repairs()
    state = factored_state(array, "probe", Cleaning(rescaling="divide it by its norm"), repairs, [])
    repairs.report()
    inputs = channels.inputs * min(channels.uses, len(array))
    reference_dim, rest = divmod(len(array), math.prod(inputs))
    if rest or reference_dim != 2 ** bits_for(reference_dim):
        raise InvalidInputError(
            f"probe has dimension {len(array)}. Pass a state of the input of dimension "
            f"{channels.input_dim} of each of the {channels.uses} use(s), and then any reference "
            "qubits."
        )
    if dims:
        require_same_subsystems(inputs + (2,) * bits_for(reference_dim), dims, "probe")
    parts: Array = state.kets.reshape(-1, reference_dim, math.prod(inputs)) / np.linalg.norm(
        state.kets
    )
    return parts[0] if len(parts) == 1 else parts


def _with_shared_outcomes(channels: list[Channel]) -> list[Channel]:
    """Give all measurements among the channels the same output.

    Their outputs are padded to one size, and outcomes that have the same name get the same value.
    """
    measurements = [channel for channel in channels if channel.outcomes]
    if not measurements:
        return channels
    height = max(channel.kraus.shape[1] for channel in measurements)
    names = max((channel.outcomes for channel in measurements), key=len)
    shared = []
    for channel in channels:
        if channel.outcomes:
            places = list(range(len(channel.outcomes)))
            are_distinct = len(set(names)) == len(names) and len(set(channel.outcomes)) == len(
                places
            )
            if are_distinct and set(channel.outcomes) <= set(names):
                places = [names.index(name) for name in channel.outcomes]
            kraus = np.zeros(
                (len(channel.kraus), height, channel.kraus.shape[2]), channel.kraus.dtype
            )
            kraus[:, places] = channel.kraus[:, : len(places)]
            channel = channel._replace(kraus=kraus)
        shared.append(channel)
    return shared


def _shared_subsystems(channels: list[Channel]) -> tuple[Dims, Dims]:
    """The subsystems of the input and of the output. Refuses channels of different sizes."""
    _, height, width = channels[0].kraus.shape
    inputs = outputs = None
    for index, channel in enumerate(channels):
        name = f"channels[{index}]"
        _, own_height, own_width = channel.kraus.shape
        if (own_height, own_width) != (height, width):
            raise InvalidInputError(
                f"{name} maps dimension {own_width} to {own_height}, but channels[0] maps "
                f"{width} to {height}. Pass channels of one size."
            )
        inputs = shared_dims(inputs, channel.inputs, name)
        outputs = shared_dims(outputs, channel.outputs, name)
    return inputs or default_dims(width), outputs or default_dims(height)
