"""The stores of a plant that has several, and the columns and rows that belong to each.

A store is a chain of continuous columns that balance rows carry from cell to cell. Starting from
that chain, the store takes in each row whose assigned columns it owns already, with the row's other
columns. So scenarios share their common controls, and the row of a feeder belongs to none of its
loads.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...runtime.compiled import Floats, Ints
from .plant import Part, Plant
from .stages import spans_of


class Store(NamedTuple):
    """The `columns` may be shared with other stores. The `rows` read these columns alone."""

    columns: Ints
    rows: Ints


def stores_of(plant: Plant, unit: Ints) -> list[Store]:
    """Split the plant by stores. The columns that belong to no store form a last part.

    `unit` gives each column's unit, or -1. A store gets all columns of a unit, or none.
    """
    reads = plant.program.matrix.astype(bool).astype(np.int32)
    size = reads.shape[1]
    (members,) = (unit[:size] >= 0).nonzero()
    units = _incidence(members, unit[members], (size, unit.max(initial=0) + 1))
    owns, is_owned = _chains(plant, reads), np.zeros(size, np.int32)
    while owns.getnnz(axis=1).astype(bool).sum() > is_owned.sum():
        owns = (owns + units @ (units.T @ owns)).astype(bool).astype(np.int32)
        is_owned = (owns.getnnz(axis=1) > 0).astype(np.int32)
        reached = reads.T @ _rows_within(reads, owns, reads @ is_owned)
        owns = owns + reached.multiply(1 - is_owned[:, None]).tocsr()
        owns.eliminate_zeros()
    if not is_owned.all():
        owns = sparse.hstack([owns, sparse.csr_matrix(1 - is_owned[:, None])], "csr")
    columns, rows = owns.tocsc(), _rows_within(reads, owns, reads.getnnz(axis=1)).tocsc()
    return list(map(Store, _lists(columns), _lists(rows)))


def _lists(matrix: sparse.csc_matrix) -> list[Ints]:
    """The rows that each column of the `matrix` has."""
    return list(np.split(matrix.sorted_indices().indices.astype(np.int64), matrix.indptr[1:-1]))


def _incidence(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(rows), np.int32), (rows, columns)), shape)


def _chains(plant: Plant, reads: sparse.csr_matrix) -> sparse.csr_matrix:
    """By column and store: whether one of the store's balances reads the column."""
    entries, (rows, columns) = reads.tocoo(), reads.shape
    is_continuous = ~plant.program.is_integer[entries.col]
    row, column = entries.row[is_continuous], entries.col[is_continuous]
    first, last = spans_of(row, plant.cell_of[column], rows)
    is_state = np.bincount(column[plant.cell_of[column] < last[row]], minlength=columns) > 0
    (balances,) = (first < last).nonzero()
    links = reads[balances][:, is_state]
    _, chain = csgraph.connected_components(sparse.bmat([[None, links], [links.T, None]]))
    count, store = int(chain.max(initial=-1)) + 1, chain[: len(balances)]
    return reads[balances].T @ _incidence(np.arange(len(store)), store, (len(store), count))


def _rows_within(
    reads: sparse.csr_matrix, owns: sparse.csr_matrix, wanted: Ints
) -> sparse.csr_matrix:
    """By row and store: whether the store owns the `wanted` number of the row's columns."""
    counts = (reads @ owns).tocoo()
    is_within = counts.data == wanted[counts.row]
    return _incidence(counts.row[is_within], counts.col[is_within], counts.shape)


def part_of(
    plant: Plant, columns: Ints, rows: Ints, primal: Floats, shares: Floats | None = None
) -> Part:
    """The plant of some `columns` and `rows`, with the other columns held at `primal`.

    Each control pays its entry of `shares` times its switching costs.
    """
    position = np.full(len(primal), -1)
    position[columns] = np.arange(len(columns))
    (members,) = (position[plant.first_columns()] >= 0).nonzero()
    controls = [plant.controls[member] for member in members.tolist()]
    switching = [plant.switching[member] for member in members.tolist()]
    if shares is not None:
        pairs = zip(switching, shares[members], strict=True)
        switching = [replace(rules, jump=share * rules.jump) for rules, share in pairs]
    control_columns = position[plant.control_columns[:, position[plant.control_columns[0]] >= 0]]
    program = plant.program.restricted(columns, rows, primal)
    part = Plant(program, plant.cell_of[columns], control_columns, controls, switching)
    return Part(part, columns, rows, members)
