"""Families of drifting states, and `WorstCase` as a plain CVXPY model."""

import cvxpy as cp
import numpy as np


def drifting_families(dim, count, members, seed=0, drift=0.1, noise=0.05):
    """Complex density matrices around `count` random kets, with the label of each."""
    rng = np.random.default_rng([dim, count, members, seed])
    centres, moves = (rng.normal(size=(n, dim, 2)) @ [1, 1j] for n in (count, members))
    family = np.arange(members) % count
    kets = centres[family] + drift * moves
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    states = (1 - noise) * np.einsum("ia,ib->iab", kets, kets.conj()) + noise * np.eye(dim) / dim
    return states, [f"family {index}" for index in family]


def plain_worst_case(states, labels, strategy, solver=cp.CLARABEL):
    """The optimum, with one matrix constraint for all members of a family."""
    names, dim = list(dict.fromkeys(labels)), len(states[0])
    elements = [cp.Variable((dim, dim), hermitian=True) for _ in names]
    worst = cp.Variable()
    constraints = [each >> 0 for each in elements]
    if strategy.max_error is None:
        constraints.append(sum(elements) == np.eye(dim))
    else:
        constraints.append(sum(elements) << np.eye(dim))
    for index, name in enumerate(names):
        members = np.asarray(states)[np.array(labels) == name].reshape(-1, dim**2).conj()

        def chances(operator, members=members):
            return cp.real(members @ cp.vec(operator, order="C"))

        if strategy.false_alarm is not None and index == 0:
            constraints.append(chances(elements[1]) <= strategy.false_alarm)
        else:
            constraints.append(chances(elements[index]) >= worst)
        if strategy.max_error is not None:
            constraints.append(chances(sum(elements) - elements[index]) <= strategy.max_error)
    options = {"eps": 1e-8} if solver == cp.SCS else {}
    return cp.Problem(cp.Maximize(worst), constraints).solve(solver, **options)
