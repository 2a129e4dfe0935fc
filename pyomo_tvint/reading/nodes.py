"""The nodes of the expression graph that are not in the model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..runtime.compiled import Floats
from ..tape.tables import LinearTable


class Operation(NamedTuple):
    """What a Pyomo node stands for, or a constraint's residual."""

    opcode: int
    args: Sequence[Any]


class Shared:
    """A node with several readers. Like a named expression, it is read once."""

    def __init__(self, node: Any) -> None:
        self.args = (node,)


class Array(NamedTuple):
    """A leaf with many numbers, for the instructions `PIECE` and `FETCH`.

    The coefficients of the highest power of a linear table name that `table`.
    """

    entries: Floats
    table: LinearTable | None = None
