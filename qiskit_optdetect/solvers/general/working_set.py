"""The worst of many members, by solving for the few that decide it.

Solve for some members, add those that do worse or break their constraint, and repeat. A dual point
for some of the members is one for all, with the prices of the others at 0.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.gains import Gains
from qiskit_optdetect.strategies.objective import MemberLimits, Prices, excesses
from qiskit_optdetect.strategies.scoring import Form

_FEW = 24  # So many members are solved for at once, and so many join in a round at most.
_MAX_ROUNDS = 60


def is_suitable(sdp: SDP) -> bool:
    """Whether it is a worst case with many members in each family."""
    has_many = len(sdp.states) > _FEW + 2 * sdp.num_outcomes
    return sdp.gains.is_worst_case and sdp.form is Form.GENERAL and has_many


def solutions(
    blocks: list[SDP], solve: Callable[[list[SDP]], Iterator[Solution]], aim: float
) -> Iterator[Solution]:
    """What `solve` would yield last for all the members."""
    sdp, limits = blocks[0], blocks[0].constraints
    limited = limits.members if isinstance(limits, MemberLimits) else np.zeros(0, int)
    is_chosen = np.zeros(len(sdp.states), bool)
    _, first_of_each_family = np.unique(sdp.gains.table, axis=0, return_index=True)
    is_chosen[first_of_each_family] = True
    is_chosen[:: len(is_chosen) // _FEW] = True
    for _ in range(_MAX_ROUNDS):
        solved_for = is_chosen.copy()
        last = deque(solve([_among(block, solved_for) for block in blocks]), maxlen=1)
        if not last:
            return
        confusion = BlockSDP(blocks).confusion(last[0].povms)
        values, misses = sdp.gains.values(confusion), np.zeros(len(is_chosen))
        misses[sdp.gains.earners] = values[solved_for[sdp.gains.earners]].min() - values - aim / 10
        misses[limited] = np.maximum(misses[limited], excesses(limits, confusion))
        misses[solved_for] = 0
        worst = np.argsort(-misses)[:_FEW]
        is_chosen[worst[misses[worst] > tolerances.SPECTRUM]] = True
        if np.array_equal(is_chosen, solved_for):
            break
    prices = Prices(np.zeros(len(sdp.gains)), np.zeros(len(limits)))
    prices.mixture[solved_for[sdp.gains.earners]] = last[0].prices.mixture
    prices.multipliers[solved_for[limited]] = last[0].prices.multipliers
    yield Solution(last[0].povms, tuple(replace(dual, prices=prices) for dual in last[0].duals))


def _among(sdp: SDP, is_chosen: Array) -> SDP:
    limits = sdp.constraints
    return replace(
        sdp,
        states=sdp.states.selected(is_chosen),
        gains=Gains(sdp.gains.table[is_chosen], is_worst_case=True),
        constraints=limits.among(is_chosen) if isinstance(limits, MemberLimits) else limits,
    )
