"""The spans, POVMs and dual points of a solution, as arrays in a saved result.

Each entry has one array for each span. A single array is stored as it is. Several are flattened and
joined, beside a table of their shapes. reporting/README.md lists the entries.
"""

from dataclasses import replace

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.limits import real_number
from qiskit_optdetect.core.linalg import Array, row_weights
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers.blocks.problem import BlockProblem, Span, heavy_rows
from qiskit_optdetect.solvers.general.faces import face_of
from qiskit_optdetect.solvers.sdp import Dual, Face
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.solvers.two_parties.directions import DirectionProof
from qiskit_optdetect.solvers.two_parties.extensions import ExtensionProof, Extensions
from qiskit_optdetect.solvers.two_parties.protocols import OneWayProtocol
from qiskit_optdetect.solvers.two_parties.solved import SolvedForTwoParties, TwoPartyProof
from qiskit_optdetect.strategies.objective import Prices
from qiskit_optdetect.strategies.scoring import Form, Strategy

_NOTHING = np.zeros((0, 0))  # For a span that is its whole block.


def entries(solved: Solved) -> dict[str, Array]:
    """The arrays from which `restored` makes the problem and its solution again."""
    problem, solution, spans = solved.problem, solved.solution, solved.problem.spans
    lists = {
        "span_lost": [span.discarded for span in spans],
        "povm_rows": [povm.rows for povm in solution.povms],
        "povm_ranks": [povm.ranks for povm in solution.povms],
        "dual_operator": [dual.operator for dual in solution.duals],
    }
    if any(span.basis is not None for span in spans):
        lists["span_basis"] = [_NOTHING if span.basis is None else span.basis for span in spans]
        lists["span_rows"] = [
            _NOTHING if span.basis is None else span.states.rows for span in spans
        ]

    arrays = dual_entries(solution.duals[0], "dual")
    for name, parts in lists.items():
        arrays[name] = parts[0]
        if len(parts) > 1:
            arrays[name] = np.concatenate([part.ravel() for part in parts])
            arrays[f"{name}_shapes"] = np.array([part.shape for part in parts])
    if problem.groups is not None:
        arrays["block_groups"] = problem.groups
    return arrays | (_party_entries(solved) if isinstance(solved, SolvedForTwoParties) else {})


def restored(header: Plain, arrays: dict[str, Array], source: Source, strategy: Strategy) -> Solved:
    """The problem and its solution, from a file of any version. They still need their check."""
    cutoff = real_number(header.get("block_cutoff", 0), "block_cutoff", 0)
    scoring, groups = strategy._for_solving(source), arrays.get("block_groups")
    if "block_ranks" in arrays:
        groups, lists = _from_version_3(arrays, source, cutoff)
    else:
        names = "span_lost", "span_basis", "span_rows", "povm_rows", "povm_ranks", "dual_operator"
        lists = {name: _split(arrays, name) for name in names if name in arrays}
    if (groups is not None and scoring.needs_whole_space) or (cutoff and scoring.supports):
        raise ValueError("its strategy cannot be solved in such blocks")

    spans: list[Span] = []
    for block, part in enumerate(source.blocks(groups).parts):
        states, place = heavy_rows(part, cutoff), len(spans)
        if len(states.rows):
            basis = None
            if "span_basis" in lists and lists["span_basis"][place].size:
                basis = lists["span_basis"][place]
                states = states.with_rows(lists["span_rows"][place])
            spans.append(Span(block, basis, states, lists["span_lost"][place]))
    problem = BlockProblem(source, scoring, groups, cutoff, tuple(spans))

    shared = restored_dual(arrays, "dual")
    if scoring.form is Form.CONIC and not shared.face.interiors.size:
        # Older files lack the operators that the lower bound needs.
        shared = replace(shared, face=face_of(problem.sdp.blocks, lambda *_: None))
    povms = tuple(map(Factors, lists["povm_rows"], lists["povm_ranks"]))
    duals = tuple(replace(shared, operator=operator) for operator in lists["dual_operator"])
    solution = Solution(povms, duals, str(header["solver"]))
    if scoring.parties is None:
        return Solved(problem, strategy, solution)
    return SolvedForTwoParties(problem, strategy, solution, *_restored_parties(arrays))


def dual_entries(dual: Dual, prefix: str) -> dict[str, Array]:
    """The arrays of one dual point, with names that start with `prefix`."""
    parts = {"operator": dual.operator, **dual.prices._asdict(), "witnesses": dual.witnesses}
    parts.update({name: value for name, value in vars(dual.face).items() if value.size})
    return {f"{prefix}_{name}": value for name, value in parts.items()}


def restored_dual(arrays: dict[str, Array], prefix: str) -> Dual:
    """The dual point whose `dual_entries` are among `arrays`."""
    face = {name: arrays.get(f"{prefix}_{name}", empty) for name, empty in vars(Face()).items()}
    prices = Prices(arrays[f"{prefix}_mixture"], arrays[f"{prefix}_multipliers"])
    if any(map(np.iscomplexobj, prices)):
        raise ValueError("a multiplier is complex")
    return Dual(arrays[f"{prefix}_operator"], prices, arrays[f"{prefix}_witnesses"], Face(**face))


def _split(arrays: dict[str, Array], name: str) -> list[Array]:
    """The array of each span."""
    if f"{name}_shapes" not in arrays:
        return [arrays[name]]
    shapes = arrays[f"{name}_shapes"]
    parts = np.split(arrays[name], np.cumsum(shapes.prod(axis=1))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes)]


def _from_version_3(
    arrays: dict[str, Array], source: Source, cutoff: float
) -> tuple[Array, dict[str, list[Array]]]:
    """The groups and the entries of each span, from the three arrays per block of version 3."""
    copies = source.space.qubit_copies()
    if copies is None:
        raise ValueError("it has blocks, but no copies")
    parts = source.blocks(copies.groups).parts
    blocks = [block for block in range(len(parts)) if f"block_{block}_basis" in arrays]
    lists = {
        name: [arrays[f"block_{block}_{old}"] for block in blocks]
        for name, old in (("span_basis", "basis"), ("povm_rows", "povm"), ("dual_operator", "dual"))
    }
    lists.update(povm_ranks=list(arrays["block_ranks"][blocks]), span_rows=[], span_lost=[])
    for block, basis in zip(blocks, lists["span_basis"]):
        states = heavy_rows(parts[block], cutoff)
        rows = states.on_basis(basis).rows
        lists["span_rows"].append(rows)
        lists["span_lost"].append(np.sqrt(states.totals(row_weights(states.rows - rows @ basis))))
    return copies.groups, lists


def _party_entries(solved: SolvedForTwoParties) -> dict[str, Array]:
    origin, proof = solved.origin, solved.proof
    if isinstance(proof, DirectionProof):
        arrays = {"direction_duals": proof.duals}
    else:
        arrays = {f"witnesses_{index}": each for index, each in enumerate(proof.witnesses)}
    if isinstance(origin, Extensions):
        return {**arrays, "extensions": origin.operators}
    return {
        **arrays,
        "first_rows": origin.first.rows,
        "second_rows": np.concatenate([povm.rows for povm in origin.second]),
        "second_ranks": np.array([povm.ranks for povm in origin.second]),
    }


def _restored_parties(
    arrays: dict[str, Array],
) -> tuple[OneWayProtocol | Extensions, TwoPartyProof]:
    """The protocol or the extension behind the POVM, and the proof of the bound, unchecked."""
    proof: TwoPartyProof
    if "direction_duals" in arrays:
        proof = DirectionProof(arrays["direction_duals"])
    else:
        level = sum(name.startswith("witnesses_") for name in arrays)
        proof = ExtensionProof(tuple(arrays[f"witnesses_{index}"] for index in range(level)))
    if "extensions" in arrays:
        return Extensions(arrays["extensions"]), proof
    bras, ranks = arrays["first_rows"], arrays["second_ranks"]
    rows = np.split(arrays["second_rows"], np.cumsum(ranks.sum(axis=1))[:-1])
    first = Factors(bras, np.ones(len(bras), int))
    return OneWayProtocol(first, tuple(map(Factors, rows, ranks))), proof
