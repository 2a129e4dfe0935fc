"""A linear program with its controls and cells, and its division into independent parts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Transcription
from ...problem.control import Control
from ...runtime.compiled import Ints
from ...subproblem import Switching
from .time import NO_CELL, cells_of_columns


class Plant(NamedTuple):
    """A linear model as the recursion reads it.

    `cell_of` gives the cell of each column. `control_columns` has a row for each cell, with the
    columns of all components of the `controls`; `switching` has their rules and switching costs.
    """

    program: LinearProgram
    cell_of: Ints
    control_columns: Ints
    controls: Sequence[Control]
    switching: Sequence[Switching]

    @property
    def cells(self) -> int:
        return len(self.control_columns)

    def first_columns(self) -> Ints:
        """The first column of each control."""
        widths = [control.levels.shape[1] for control in self.controls]
        return self.control_columns[0, np.cumsum([0, *widths])[:-1]]

    def columns_by_control(self) -> list[Ints]:
        stops = np.cumsum([control.levels.shape[1] for control in self.controls])
        return list(np.split(self.control_columns, stops[:-1], axis=1)) if len(stops) else []


def plant_of(
    transcription: Transcription,
    control_columns: Ints,
    controls: Sequence[Control],
    switching: Sequence[Switching],
    known: Ints | None = None,
) -> Plant:
    """The plant of a linear model. `known` gives the cells of some columns, if any."""
    program, reads = LinearProgram.of(transcription), transcription.pattern
    rows, columns = len(transcription.row_lower), len(program.cost)
    cells, is_integer = np.full(columns, NO_CELL), program.is_integer.copy()
    if known is not None:
        cells[: len(known)] = known
    cells[control_columns], is_integer[control_columns] = (
        np.arange(len(control_columns))[:, None],
        True,
    )
    # A coefficient that is zero today still shows what belongs together.
    added, size = program.matrix.indptr[rows:], reads.indptr[rows]
    indices = np.append(reads.indices[:size], program.matrix.indices[added[0] :])
    starts = np.append(reads.indptr[:rows], added - added[0] + size)
    pattern = sparse.csr_matrix((np.ones(len(indices)), indices, starts), program.matrix.shape)
    program = program._replace(is_integer=is_integer)
    return Plant(program, cells_of_columns(pattern, cells), control_columns, controls, switching)


class Part(NamedTuple):
    """A `plant` made of some `columns`, `rows` and controls (`members`) of a larger one."""

    plant: Plant
    columns: Ints
    rows: Ints
    members: Ints


def split(plant: Plant, of_column: Ints, of_row: Ints) -> Iterator[Part]:
    """Yield the parts 0, 1, ..., given the part of each column and row. Part -1 is left out.

    A row must read only columns of its own part. The work is linear in the size of the plant.
    """
    program, count = plant.program, of_column.max() + 1
    of_control, of_component = of_column[plant.first_columns()], of_column[plant.control_columns[0]]
    groups = (grouped(parts, count) for parts in (of_column, of_row, of_control, of_component))
    position = np.zeros(len(of_column), np.int64)
    for columns, rows, members, components in zip(*groups, strict=True):
        position[columns], own = np.arange(len(columns)), program.matrix[rows]
        entries = own.data, position[own.indices], own.indptr
        part = program.part(columns, rows, sparse.csr_matrix(entries, (len(rows), len(columns))))
        controls = [plant.controls[m] for m in members], [plant.switching[m] for m in members]
        control_columns = position[plant.control_columns[:, components]]
        own_plant = Plant(part, plant.cell_of[columns], control_columns, *controls)
        yield Part(own_plant, columns, rows, members)


def grouped(part_of: Ints, count: int) -> list[Ints]:
    """For each of the parts 0, 1, ..., the indices at which `part_of` names it."""
    order = np.argsort(part_of, kind="stable")
    return list(np.split(order, np.searchsorted(part_of[order], np.arange(count)))[1:])


def independent_parts(program: LinearProgram, schedules: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The part of each column and of each row, such that no row or schedule spans two parts.

    Each of the `schedules` is an array of columns. Columns and rows that are connected to no
    schedule get the part -1.
    """
    matrix, columns = program.matrix, len(program.cost)
    lengths = np.append(np.diff(matrix.indptr), [own.size for own in schedules])
    members = np.concatenate([matrix.indices, *(own.ravel() for own in schedules)])
    starts = np.append(np.zeros(columns + 1, np.int64), np.cumsum(lengths))
    graph = sparse.csr_matrix((np.ones(len(members)), members, starts), (len(starts) - 1,) * 2)
    count, component = csgraph.connected_components(graph, directed=False)
    scheduled = np.unique(component[len(component) - len(schedules) :])
    part = np.full(count, -1)
    part[scheduled] = np.arange(len(scheduled))
    return part[component[:columns]], part[component[columns : columns + matrix.shape[0]]]
