"""``started(t)`` and ``stopped(t)``: nodes that follow `u`, and are linear to the solver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.contrib.fbbt import fbbt
from pyomo.contrib.fbbt.expression_bounds_walker import ExpressionBoundsVisitor
from pyomo.dae import ContinuousSet

from ..errors import ModelError
from ..problem.control import Control, Seconds
from ..problem.grid import Grid
from ..problem.lowering import Signal
from .cells import cells_of
from .declaration import INTEGRALITY, blaming, require_clock
from .quantities import duration, is_pyomo
from .terms import ScheduleTerm


class _Axis:
    """The cells of a time set, kept because each of thousands of nodes asks for them."""

    def __init__(self, time: Any = None, key: Any = None) -> None:
        self.key = key
        if time is None:
            return
        self.cells = cells = cells_of(time)
        # A finite element has several points, and its switch counts at one: the edge that it owns.
        cell_of = dict(zip(cells.points, cells.of_point.tolist(), strict=True))
        owned = cells.ends if cells.acting == cells.ends else cells.starts
        self.cell_of, self.counting = cell_of, set(owned)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Axis, ()

    @classmethod
    def of(cls, block: Any) -> "_Axis":
        time = block.time
        scheme = isinstance(time, ContinuousSet) and time.get_discretization_info().get("scheme")
        axis, key = vars(block).get("_axis"), (len(time), scheme)
        if axis is None or axis.key != key:
            axis = vars(block)["_axis"] = cls(time, key)
        return axis

    @cached_property
    def grid(self) -> Grid:
        return Grid.from_edges(self.cells.edges)

    @cached_property
    def clock(self) -> Grid:
        return self.grid.in_seconds(require_clock("after", self.cells.starts))


class Switched(ScheduleTerm):
    """1 if the control starts, or else stops, on entering the cell of `point`."""

    __slots__ = ("after", "is_start", "point")

    def __init__(self, block: Any, point: Any, is_start: bool, after: Any = None) -> None:
        super().__init__(block)
        self.point, self.is_start, self.after = point, is_start, after

    @classmethod
    def checked(cls, block: Any, point: Any, is_start: bool, after: Any = None) -> "Switched":
        node = cls(block, point, is_start, after)
        with blaming(f"{block.name}.{node.getname()}"):
            block._declaration.require_off()
            if not _is_point(point, _Axis.of(block)):
                raise ValueError(f"{point!r:.80} is not in the time set {block.time.name}.")
            if not is_pyomo(after):  # a Param may get its value later
                node.signal()
        return node

    def cell(self) -> int | None:
        """None at a point of a finite element at which its switch does not count."""
        axis = _Axis.of(self.block)
        return axis.cell_of[self.point] if self.point in axis.counting else None

    def signal(self) -> Signal:
        """What the node stands for with today's data."""
        if self.after is None:
            return Signal(self.is_start)
        try:
            after = duration(self.after, "after")
            if is_in_seconds := isinstance(after, Seconds) and after > 0:
                _ = _Axis.of(self.block).clock
        except ValueError as error:
            raise ModelError(f"{self.block.name}.started: {error}") from None
        return Signal(self.is_start, float(after), is_in_seconds)

    @property
    def args(self) -> Sequence[Any]:
        if self._args_:
            return self._args_
        acting = _Axis.of(self.block).cells.acting
        return self.block._variables_at([acting[cell] for cell in self._cells_read()[0]])

    def _cells_read(self) -> tuple[range, float | None]:
        """The cells up to this one, and how long `previous` must have been held, if it matters."""
        axis, signal = _Axis.of(self.block), self.signal()
        cell, cells = axis.cell_of[self.point], len(axis.cells.acting)
        first, missing = cell - 1, 0.0
        if signal.after > 0:
            grid = axis.clock if signal.is_in_seconds else axis.grid
            since = grid.edges[cell] - signal.after + grid.tolerance
            missing = grid.edges[0] - since
            rounds = missing > 0 and self.block._declaration.is_cyclic()
            found = np.searchsorted(grid.edges, since + rounds * grid.length, "right") - 1
            first = min(first, int(found) - rounds * cells)
        if self.block._declaration.is_cyclic():
            return range(max(first, cell - cells), cell + 1), None
        return range(max(first, 0), cell + 1), missing if first < 0 else None

    def _apply_operation(self, result: Sequence[float]) -> float:
        if self.cell() is None:
            return 0
        declaration, (cells, missing) = self.block._declaration, self._cells_read()
        width = len(result) // len(cells)
        *were_off, is_off = (
            all(abs(value) <= INTEGRALITY for value in result[place : place + width])
            for place in range(0, len(result), width)
        )
        if missing is not None:
            if declaration.previous is None:
                return 0
            with blaming(self.block.name):
                was_off = declaration.previous_level() == declaration.require_off()
            were_off.append(was_off and (missing <= 0 or self._held_for() >= missing))
        return int(all(were_off) and not is_off if self.is_start else is_off and not were_off[0])

    def _held_for(self) -> float:
        signal = self.signal()
        control = with_clock(self.block._control(), [signal])
        return control.converted(control.held_for, Seconds() if signal.is_in_seconds else 1.0)

    def _blank(self) -> "Switched":
        return Switched(self.block, self.point, self.is_start, self.after)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "started" if self.is_start else "stopped"

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        super()._to_string(values, verbose, smap)  # which refuses the writers of other solvers
        after = "" if self.after is None else f", after={self.after}"
        return f"{self.block.name}.{self.getname()}({self.point}{after})"


def _record_bounds(visitor: Any, node: Switched, *args: Any) -> None:
    visitor.bnds_dict[node] = (0, 1)


# Without these, fbbt warns of every node, and gdp.bigm finds no M for a row that has one.
fbbt._prop_bnds_leaf_to_root_map[Switched] = _record_bounds
fbbt._prop_bnds_root_to_leaf_map[Switched] = lambda *_: None
ExpressionBoundsVisitor._operator_dispatcher[Switched] = lambda *_: (0, 1)


def _is_point(point: Any, axis: _Axis) -> bool:
    try:
        return point in axis.cell_of
    except TypeError:  # not hashable
        return False


def signals_of(nodes: Sequence[Switched]) -> list[Signal]:
    """The signal of each node. Most nodes share their duration, which is then read once."""
    known: dict[tuple[int, bool, int], Signal] = {}
    found = []
    for node in nodes:
        if (key := (id(node.block), node.is_start, id(node.after))) not in known:
            known[key] = node.signal()
        found.append(known[key])
    return found


def with_clock(control: Control, signals: Sequence[Signal]) -> Control:
    """`control` with the seconds at its edges, if a signal needs them."""
    if control.elapsed is None and any(signal.is_in_seconds for signal in signals):
        return replace(control, elapsed=require_clock("after", control.cell_labels))
    return control
