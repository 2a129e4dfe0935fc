"""Finding the uses of linear tables in a tape, for those who must know where the corners are."""

from typing import NamedTuple

import numpy as np

from ..runtime.compiled import Floats, Ints
from . import opcodes as op


class LinearTable(NamedTuple):
    """The `values` on a grid. Its `points` rise."""

    points: tuple[Floats, ...]
    values: Floats


class TableUse(NamedTuple):
    """The slot `result` gets the value of the `table` at the slots `arguments`."""

    table: LinearTable
    arguments: list[int]
    result: int


def table_uses(code: Ints, tables: dict[int, LinearTable]) -> list[TableUse]:
    """`tables` is by the slot of the array of each one's coefficients of the highest power.

    Horner's scheme begins by fetching that coefficient. Then, from the last axis to the first, it
    multiplies by ``argument - origin`` and adds a term. Each of these results has one reader.
    """
    if not tables:
        return []
    made_by, read_by = np.zeros((2, code[:, op.OUT].max() + 1), np.int64)
    made_by[code[:, op.OUT]] = read_by[code[:, op.A]] = np.arange(len(code))
    uses = []
    for _, _, array, slot in code[np.isin(code[:, op.B], list(tables))].tolist():
        arguments: list[int] = []
        for _ in tables[array].points:
            _, _, offset, product = code[read_by[slot]]
            arguments.insert(0, int(code[made_by[offset], op.A]))
            slot = int(code[read_by[product], op.OUT])
        uses.append(TableUse(tables[array], arguments, slot))
    return uses
