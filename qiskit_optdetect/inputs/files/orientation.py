"""Which way an array holds its states: as kets in rows or in columns, or as density matrices."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.mistakes import fits_better, misfit
from qiskit_optdetect.inputs.files import headings, layouts
from qiskit_optdetect.inputs.files.found import Found, Wishes
from qiskit_optdetect.inputs.files.table import listed


@dataclass(frozen=True)
class Grid:
    """A matrix of numbers, with the names of its rows and columns where there are any."""

    values: Array
    rows: list[str] | None = None
    columns: list[str] | None = None
    #: The line of each row.
    lines: list[int] | None = None
    #: The words of titles, comments and further headers, which may say what the numbers mean.
    remarks: Sequence[str] = ()

    def transposed(self) -> "Grid":
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows, lines=None)


def is_density_matrix(matrix: Array) -> bool:
    """Whether it looks like a density matrix, or like a raw estimate of one."""
    return bool(
        matrix.shape == matrix.shape[::-1]
        and mistakes.is_one(matrix.trace())
        and np.abs(matrix - matrix.conj().T).max() <= tolerances.REPAIRABLE
        and matrix.diagonal().real.min() >= -tolerances.REPAIRABLE
        and misfit(matrix) > tolerances.REPAIRABLE
    )


class Orienter:
    """Decides whether an array holds kets in rows, kets in columns, or density matrices."""

    def __init__(self, place: str, wishes: Wishes, file_name: str = "") -> None:
        self.place, self.file_name = place, file_name
        self.kets, self.normalize, _ = wishes

    def of_array(self, array: Array) -> Found:
        """A ket, a density matrix, or a stack of either."""
        if not array.size:
            return Found()
        hinted = self.of_hint(Grid(array))
        if hinted is not None:
            return hinted
        if array.ndim == 2:
            return self.of_matrix(Grid(array))
        if array.ndim != 3:
            return Found.single(array, self.place)
        if 1 not in array.shape:
            return self._of_stack(array)
        squeezed = array.squeeze()
        is_one_matrix = array.shape[2] == 1 and squeezed.ndim == 2 and is_density_matrix(squeezed)
        if array.shape[0] == 1 or squeezed.ndim < 2 or is_one_matrix:
            return self.of_array(squeezed)
        return self._of_kets(Grid(squeezed))

    def of_hint(self, grid: Grid) -> Found | None:
        """Read bare numbers as Bloch or Stokes vectors if the file's name says so; else None."""
        values = grid.values
        layout = layouts.of_name(self.file_name)
        if layout is None or not re.search("(?i)bloch|stokes", self.file_name):
            return None
        fits = (
            values.ndim <= 2 and not values.imag.any() and layouts.sizes(layout) & set(values.shape)
        )
        if not fits or self.kets != "auto" or grid.columns or grid.rows:
            return None
        if values.ndim == 2 and values.shape[1] == 2 and misfit(values) <= tolerances.REPAIRABLE:
            return None
        found = layouts.of_array(values, layout, self.place, self.kets)
        found.doubts.append(
            f"{found.notes.pop()} Only its name says so. If it holds amplitudes, pass kets='rows' "
            "or kets='columns'."
        )
        return found

    def of_matrix(self, grid: Grid) -> Found:
        """One ket, one density matrix, several kets, or density matrices in a line."""
        values = grid.values
        height, width = values.shape
        if 1 in values.shape:
            found = self.listed(grid if height == 1 else grid.transposed(), "rows")
            return replace(found, places=[self.place], notes=[])
        if is_density_matrix(values) and (self.kets == "auto" or not self.normalize):
            return self._single_matrix(grid)
        if self.kets != "auto" or _has_unit_kets(values):
            return self._of_kets(grid)
        for way, stack in _matrices_in_a_line(values):
            return self._matrices(stack, f"{way} each other")
        self._refuse_separate_parts(values)
        if height != width:
            return self._of_kets(grid)
        found = self._single_matrix(grid)
        found.doubts.append(
            f"{self.place} was read as one density matrix, as neither its rows nor its columns "
            "have norm 1. If it holds kets, pass kets='rows' or kets='columns'."
        )
        return found

    def listed(self, grid: Grid, way: str) -> Found:
        """Each row of `grid` as a ket. `way` says whether those were the file's rows or columns."""
        count = len(grid.values)
        order = headings.basis_order(grid.columns or [])
        values = grid.values if order is None else grid.values[:, order]
        return Found(
            # Each ket becomes a column, so that the list cannot be taken for one matrix.
            states=list(values[:, :, None]),
            labels=[*grid.rows] if grid.rows else [None] * count,
            places=self._places(grid, way),
            notes=[f"{self.place} was read as {count} kets in {way}."],
            doubts=self._doubts_about_headings(grid, way),
        )

    def _places(self, grid: Grid, way: str) -> list[str]:
        if grid.lines:
            return [f"line {line} of {self.place}" for line in grid.lines]
        return [f"{way[:-1]} {index + 1} of {self.place}" for index in range(len(grid.values))]

    def _doubts_about_headings(self, grid: Grid, way: str) -> list[str]:
        """Refuse headings that suggest other numbers than amplitudes, and report unknown ones."""
        if self.kets != "auto":
            return []
        names = grid.columns or []
        confirmation = f"If the numbers are amplitudes, pass kets={way!r}."
        is_real_triple = grid.values.shape[1] == 3 and not grid.values.imag.any()
        unknown = headings.unknown(names, is_real_triple)
        are_kets = misfit(grid.values) <= tolerances.REPAIRABLE or is_density_matrix(grid.values)
        may_be_kets = (
            are_kets or self.normalize or not (unknown or mistakes.looks_like_counts(grid.values))
        )
        if headings.deny_amplitudes(names) or not may_be_kets:
            found = (
                f"the headings {listed([*map(repr, names)])}" if names else "numbers like counts"
            )
            raise InvalidInputError(
                f"{self.place} has {found}, which fit no layout: H, V, D, A, R, L for counts, x, "
                "y, z or S0 to S3 for vectors, re0, im0 and so on for amplitudes, or a square "
                "block for a density matrix. Convert them with pandas for Ensemble.from_table, "
                "pick other data with select, or give Qiskit's counts to Ensemble.from_counts."
                + f" {confirmation}"
                * are_kets
            )
        if headings.deny_amplitudes(grid.remarks):
            return [
                f"The titles of {self.place} suggest other numbers than amplitudes. {confirmation}"
            ]
        fault = (
            f"{self.place} has headings that were not understood: {listed([*map(repr, unknown)])}."
        )
        if unknown and is_real_triple:
            fault += " Its states were read as qutrits; for Bloch vectors, head them x, y, z."
        return [f"{fault} {confirmation}"] if unknown else []

    def _single_matrix(self, grid: Grid) -> Found:
        order = headings.basis_order(grid.columns or [])
        values = grid.values
        if order is not None and grid.rows in (None, grid.columns):
            values = values[np.ix_(order, order)]
        found = Found.single(values, self.place)
        found.doubts += self._doubts_about_headings(grid, "rows")
        return found

    def _of_stack(self, array: Array) -> Found:
        stacks = {"rows": array, "columns": np.moveaxis(array, 2, 0)}
        square = [way for way, stack in stacks.items() if stack.shape[1] == stack.shape[2]]
        valid = [way for way in square if all(map(is_density_matrix, stacks[way]))]
        possible = valid or square or ["rows"]
        way = possible[0] if self.kets == "auto" else self.kets
        axis = "first" if way == "rows" else "last"
        found = self._matrices(stacks[way], f"along its {axis} axis")
        if self.kets == "auto" and len(possible) == 2:
            found.doubts.append(f"{found.notes.pop()} For the last axis, pass kets='columns'.")
        return found

    def _matrices(self, stack: Array, arrangement: str) -> Found:
        places = [f"matrix {index + 1} of {self.place}" for index in range(len(stack))]
        note = f"{self.place} was read as {len(stack)} matrices {arrangement}."
        return Found(list(stack), [None] * len(stack), places, notes=[note])

    def _of_kets(self, grid: Grid) -> Found:
        if self.kets == "columns":
            return self.listed(grid.transposed(), "columns")
        if self.kets == "rows":
            return self.listed(grid, "rows")
        values = grid.values
        by_rows, by_columns = misfit(values), misfit(values.T)
        # Such as 1 0 0 1 above 0 1 1 0, which are typed unscaled.
        is_unscaled = self.normalize and np.isin(values, (-1, 0, 1)).all()
        if fits_better(by_columns, by_rows) and not is_unscaled:
            found = self.listed(grid.transposed(), "columns")
            reason = "Only those have norm 1. Confirm it with kets='columns'."
        else:
            found = self.listed(grid, "rows")
            if fits_better(by_rows, by_columns) or np.array_equal(values, values.T):
                return found
            reason = _why_in_doubt(by_rows, by_columns)
        found.doubts.append(f"{found.notes.pop()} {reason}")
        return found

    def _refuse_separate_parts(self, values: Array) -> None:
        """Refuse real and imaginary parts in separate rows, which would be misread as real kets."""
        if values.imag.any() or np.isin(values, (-1, 0, 1)).all():
            return
        for joined in _with_parts_joined(values):
            is_valid = _has_unit_kets(joined) or is_density_matrix(joined)
            if joined.imag.any() and (is_valid or any(_matrices_in_a_line(joined))):
                raise InvalidInputError(
                    f"{self.place} seems to hold real and imaginary parts apart: only when they "
                    "are joined does it give states. Write each entry as 0.5+0.5j, or head the "
                    "parts as re0, im0, re1, im1. If they are separate kets, pass kets='rows' or "
                    "kets='columns'."
                )


def _why_in_doubt(by_rows: float, by_columns: float) -> str:
    if by_columns > tolerances.REPAIRABLE:
        reason = "Neither its rows nor its columns have norm 1"
    elif by_rows > tolerances.REPAIRABLE:
        reason = "Its columns have norm 1"
    else:
        reason = "Its columns have norm 1 too"
    return f"{reason}. Choose with kets='rows' or kets='columns'."


def _has_unit_kets(values: Array) -> bool:
    return min(misfit(values), misfit(values.T)) <= tolerances.REPAIRABLE


def _matrices_in_a_line(values: Array) -> Iterator[tuple[str, Array]]:
    """The stack of density matrices that stand "below" or "beside" each other, if they do."""
    for way, rows, axes in (("below", values, (0, 1, 2)), ("beside", values.T, (0, 2, 1))):
        height, width = rows.shape
        if height > width and height % width == 0:
            stack = rows.reshape(-1, width, width).transpose(axes)
            if all(map(is_density_matrix, stack)):
                yield way, stack


def _with_parts_joined(values: Array) -> Iterator[Array]:
    """The complex matrices whose parts `values` could hold, in halves or in turn."""
    for rows in (values, values.T):
        half, is_odd = divmod(len(rows), 2)
        if not is_odd:
            yield rows[:half] + 1j * rows[half:]
            yield rows[::2] + 1j * rows[1::2]
