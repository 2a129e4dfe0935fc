"""A linear program with its controls and its time, and the parts that it falls into."""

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
    """`control_columns` are integer columns, by cell. `cell_of` gives the cell of each column."""

    program: LinearProgram
    cell_of: Ints
    control_columns: Ints
    controls: Sequence[Control]
    switching: Sequence[Switching]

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
    """A plant of its own: some columns, rows and controls of a larger one."""

    plant: Plant
    columns: Ints
    rows: Ints
    members: Ints


def split(plant: Plant, of_column: Ints, of_row: Ints) -> Iterator[Part]:
    """The parts 0, 1, ... to which the columns and rows belong; those of -1 are left out.

    A row must read the columns of its part alone. The work is linear in the plant.
    """
    program, count = plant.program, of_column.max() + 1
    widths = [control.levels.shape[1] for control in plant.controls]
    firsts = np.cumsum([0, *widths])
    of_place = of_column[plant.control_columns[0]]
    groups = (
        grouped(parts, count) for parts in (of_column, of_row, of_place[firsts[:-1]], of_place)
    )
    position = np.zeros(len(of_column), np.int64)
    for columns, rows, members, components in zip(*groups, strict=True):
        position[columns], own = np.arange(len(columns)), program.matrix[rows]
        matrix = own.data, position[own.indices], own.indptr
        part = LinearProgram(
            cost=program.cost[columns],
            offset=0.0,
            lower=program.lower[columns],
            upper=program.upper[columns],
            is_integer=program.is_integer[columns],
            matrix=sparse.csr_matrix(matrix, (len(rows), len(columns))),
            row_lower=program.row_lower[rows],
            row_upper=program.row_upper[rows],
            scales=program.scales and (program.scales[0][rows], program.scales[1][columns]),
        )
        controls = [plant.controls[m] for m in members], [plant.switching[m] for m in members]
        control_columns = position[plant.control_columns[:, components]]
        yield Part(
            Plant(part, plant.cell_of[columns], control_columns, *controls), columns, rows, members
        )


def grouped(part_of: Ints, count: int) -> list[Ints]:
    """The places in `part_of` of each of the parts 0, 1, ..."""
    order = np.argsort(part_of, kind="stable")
    return list(np.split(order, np.searchsorted(part_of[order], np.arange(count)))[1:])


def independent_parts(program: LinearProgram, schedules: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The part of each column and row, such that no row and none of the `schedules` joins two.

    What no schedule reaches is the part -1.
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
