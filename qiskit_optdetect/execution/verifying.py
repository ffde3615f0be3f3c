"""Verify one result or many, on the same qubits and in shared jobs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from qiskit.primitives import StatevectorSampler

from qiskit_optdetect.core import progress
from qiskit_optdetect.core.limits import generator
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.execution import jobs
from qiskit_optdetect.execution.channel_experiment import ChannelExperiment
from qiskit_optdetect.execution.counting import Counting
from qiskit_optdetect.execution.experiment import Experiment, Pub
from qiskit_optdetect.execution.state_experiment import StateExperiment
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.synthesis.layout.placement import Layout, Site

Plan: TypeAlias = StateExperiment | ChannelExperiment


def site_of(runner: Runner, layout: Layout) -> Site:
    if layout is not None and isinstance(runner.sampler, StatevectorSampler):
        raise InvalidInputError("StatevectorSampler has no qubits to choose. Leave layout out.")
    return Site(runner.device).on(layout)


def pubs(plan: Plan, shots: int, runner: Runner, layout: Layout, seed: int | None) -> list[Pub]:
    """The pubs of an experiment that the user will run."""
    experiment = plan.build(shots, runner, site_of(runner, layout), generator(seed))
    runner.announce(experiment.device_seconds)
    return [experiment.pub(position) for position in range(len(experiment))]


def verify(
    plan: Plan, shots: int, runner: Runner, layout: Layout, seed: int | None
) -> Verification:
    site, rng = site_of(runner, layout), generator(seed)

    def conclude(countings: list[Counting]) -> Verification:
        return Verification(countings[0].tally(plan.item))

    return jobs.run(lambda on: [plan.build(shots, on, site, rng)], runner, rng, Counting, conclude)


def verify_all(
    plans: Sequence[Plan], shots: int, runner: Runner, layout: Layout, seed: int | None
) -> list[Verification]:
    """Run several experiments together. All are built, and so checked, before any is sent."""
    site, rng = site_of(runner, layout), generator(seed)
    is_any_qubit_alike = runner.device.is_unbounded and runner.device.noise_model is None
    is_settled = layout is not None or is_any_qubit_alike or len(plans) == 1
    sites = [site] * len(plans) if is_settled else _on_common_qubits(plans, site)

    def build(runner: Runner) -> list[Experiment]:
        experiments = []
        for index, plan in enumerate(progress.counted(plans, "building experiment")):
            with naming(index):
                experiments.append(plan.build(shots, runner, sites[index], rng))
        return experiments

    def conclude(countings: list[Counting]) -> list[Verification]:
        return [Verification(each.tally(plan.item)) for each, plan in zip(countings, plans)]

    return jobs.run(build, runner, rng, Counting, conclude)


def _on_common_qubits(plans: Sequence[Plan], site: Site) -> list[Site]:
    """The site of each experiment: the qubits of the widest, unless its circuit has its own."""
    wishes = []
    for index, plan in enumerate(plans):
        with naming(index):
            wishes.append(plan.own_qubits(site))
    layout, _ = max(wishes, key=lambda wish: (len(wish[0]), wish[1]))
    placement = site.on(layout).chosen(len(layout))
    assert placement is not None
    narrower = {len(own) for own, is_fixed in wishes if not is_fixed and own != layout}
    if not all(map(placement.connects, narrower)):
        layout = site.connected(len(layout), len(layout), path=True).layout
    if any(is_fixed and own != layout[: len(own)] for own, is_fixed in wishes):
        warn(
            "The circuits were made for different qubits, and each stays on its own. To compare "
            "them on the same qubits, give to_circuit or tune the same layout for all."
        )
    return [site if is_fixed else site.on(layout) for _, is_fixed in wishes]


@contextmanager
def naming(index: int) -> Iterator[None]:
    """Say in any refusal which result it is about."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"results[{index}]: {error}") from error
