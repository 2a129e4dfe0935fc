"""The `TVControl` block: the whole modelling surface.

>>> import pyomo.environ as pyo
>>> m = pyo.ConcreteModel()
>>> m.hours = pyo.RangeSet(7)
>>> m.pump = TVControl(time=m.hours, levels=[0, 1, 2], beta=0.5)
>>> demand = {1: 0, 2: 2, 3: 2, 4: 1, 5: 2, 6: 2, 7: 0}
>>> shortfall = sum((m.pump.u[h] - demand[h]) ** 2 for h in m.hours)
>>> m.cost = pyo.Objective(expr=0.8 * shortfall + m.pump.penalty)
>>> results = pyo.SolverFactory("tvint_tr").solve(m)
>>> m.pump.segments()
[(1, 1, 0), (2, 6, 2), (7, 7, 0)]
"""

import difflib
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData, CustomBlock, ScalarCustomBlockMixin
from pyomo.core.base.set import SetData
from pyomo.core.expr.numeric_expr import ProductExpression

from ..errors import ModelError
from ..problem.control import Control
from ..problem.grid import Grid
from ..problem.segments import Segments
from ..problem.sizes import MAX_CELLS, MAX_CONTROLS
from ..runtime.compiled import Floats
from ..subproblem.problem import NO_LEVEL
from .arguments import arguments_of, classify, refuse_data_by_time, reusable, stored
from .cells import cells_of, is_discretized
from .declaration import RULES, Declaration, blaming, sorted_levels
from .horizon import cells_in, past_after, time_held
from .integrity import PARTS, renamed_part, require_intact
from .labels import period_labels, require_present, warn_of_gaps
from .order import active_blocks
from .quantities import amount, is_pyomo
from .signals import Switched
from .terms import BreaksRules, Functional, SwitchCost, TotalVariation

logger = logging.getLogger(__name__)


def _rule(name: str, doc: str) -> property:
    return property(lambda block: getattr(block._declaration, name), doc=doc)


@lru_cache  # every member of an indexed block sets the same few names
def _rule_resembling(name: str) -> str | None:
    return next(iter(difflib.get_close_matches(name, RULES, n=1, cutoff=0.85)), None)


def _warn_if_misspelt(block: Any, name: str) -> None:
    """A block takes any attribute, so a misspelt rule would pass unnoticed."""
    if not name.startswith("_") and (rule := _rule_resembling(name)):
        logger.warning(
            "%s.%s is no rule, and has no effect. Did you mean %s?", block.name, name, rule
        )


class TVControlData(BlockData):
    """One control; see `TVControl`."""

    previous = _rule("previous", "The level in force before the horizon, or None.")
    held_for = _rule("held_for", "How long `previous` has been held; None for long enough.")
    min_dwell = _rule("min_dwell", "The least time at a level.")
    max_dwell = _rule("max_dwell", "The longest time at a level.")
    max_switches = _rule("max_switches", "The most switches.")
    switch_window = _rule("switch_window", "The length of the windows of the two limits.")
    max_starts = _rule("max_starts", "The most starts.")
    cyclic = _rule("cyclic", "Whether the last cell precedes the first.")
    switch_cost = _rule("switch_cost", "The cost of a switch, by (from, to) pair.")
    forbidden = _rule("forbidden", "The (from, to) pairs that may not follow each other.")

    def __getattr__(self, name: str) -> Any:
        """The parts answer to their names after core.scale_model has given them a prefix."""
        part = renamed_part(self, name) if name in PARTS else None
        return super().__getattr__(name) if part is None else part

    def __setattr__(self, name: str, value: Any) -> None:
        """Change a rule; it is checked when it is used. Pyomo would try to adopt a Param."""
        if name not in RULES:
            _warn_if_misspelt(self, name)
            super().__setattr__(name, value)
            return
        if self.component("mip") is not None:
            raise ModelError(
                f"{self.name}.{name} cannot change after tvint.mip. Change the original model, "
                "and transform it again."
            )
        declaration = self._declaration
        with blaming(self.name):
            value = stored(name, value)
        changes_penalty = name == "switch_cost" and (value is None) != (self.switch_cost is None)
        setattr(declaration, name, value)
        if name == "held_for":
            declaration.seen_for = None
        if changes_penalty:
            self.penalty.set_value(self._penalty(SwitchCost(self)))

    @property
    def time(self) -> Any:
        """The set that indexes `u`."""
        return self._time[0]

    @property
    def levels(self) -> list[Any]:
        """The admissible values, sorted."""
        return self._declaration.labels

    @property
    def beta(self) -> Any:
        """The weight of `tv` in `penalty`. To change it between solves, use a mutable Param."""
        return 0 if self._declaration.beta is None else self._declaration.beta

    @property
    def norm(self) -> float:
        """How a vector control's jump is measured."""
        return self._declaration.norm

    def started(self, t: Any, after: Any = None) -> Switched:
        """An expression: 1 if the control leaves level 0 on entering the cell `t`, else 0.

        With `after`, a duration, it is 1 only if the control has been at 0 for at least that long.
        `previous` and `held_for` count. It may stand in the objective and in any constraint.
        """
        return Switched.checked(self, t, True, after)

    def stopped(self, t: Any) -> Switched:
        """An expression: 1 if the control returns to level 0 on entering the cell `t`, else 0."""
        return Switched.checked(self, t, False)

    def trajectory(self) -> np.ndarray:
        """The value in each cell: shape (cells,), or (cells, components) for a vector control."""
        values = np.array([variable.value for variable in self._cell_variables()], float)
        values = values.reshape(-1, *self._level_shape())
        declaration = self._declaration
        values = np.where(np.isnan(values), declaration.levels[declaration.default_level()], values)
        path = declaration.indices(values)
        return values if np.any(path == NO_LEVEL) else declaration.levels[path]

    def set_trajectory(self, values: ArrayLike) -> None:
        """Set `u` at every time point from one level per cell. Fixed entries keep their values.

        A pandas Series or DataFrame, or a dict, is read by its labels.
        """
        self._require_discretized()
        cells = cells_of(self.time)
        with blaming(self.name):
            path = self._declaration.path(values, cells.acting)
        levels = self._declaration.rows[path[cells.of_point]].ravel().tolist()
        for variable, level in zip(self._variables_at(cells.points), levels, strict=True):
            if not variable.fixed:
                variable.set_value(level, skip_validation=True)

    def segments(self) -> list[tuple[Any, Any, Any]]:
        """The schedule as ``(start, end, level)``.

        On a set of periods, `start` and `end` are the labels of the first and the last period.
        """
        cells, values = cells_of(self.time), self.trajectory()
        edges, rows = Segments.of(values.reshape(len(values), -1))
        levels = map(tuple, rows.tolist()) if self._level_shape() else rows[:, 0].tolist()
        spans = zip(edges[:-1], edges[1:], levels, strict=True)
        return [(cells.starts[start], cells.ends[stop - 1], level) for start, stop, level in spans]

    def shift(self, cells: Any = 1) -> None:
        """Move the horizon on by `cells`, which have been run as `u` has them.

        `previous` and `held_for` then describe the level in force. The rest of the schedule moves
        to the front as the next start, and its last level fills the end. On periods labelled by
        timestamps, `cells` may be a timedelta. The windows of `max_starts` move on too.
        """
        self._require_discretized()
        values, own = self.trajectory(), cells_of(self.time)
        count, before = cells_in(cells, own.starts, f"{self.name}.shift"), self._control()
        if before.is_cyclic:
            raise ModelError(
                f"{self.name} is cyclic, so its horizon cannot move on. Set {self.name}.cyclic = "
                "False, and give previous."
            )
        with blaming(self.name):
            path = self._declaration.path(values, own.acting)
        grid = Grid.from_edges(own.edges)
        held = time_held(before, grid, path[:count])
        is_settled = before.held_for == math.inf and np.all(path[:count] == before.previous)
        self.set_trajectory(values[np.minimum(np.arange(len(values)) + count, len(values) - 1)])
        self.previous = self.levels[path[count - 1]]
        self.held_for = math.inf if is_settled and self.max_dwell is None else held
        self._declaration.seen_for = held if is_settled else None
        self._declaration.past = past_after(self._declaration, before, grid, path[:count])

    def functional(self, fun: Callable[[Floats], tuple[float, ArrayLike]]) -> Functional:
        """A Pyomo expression for a term that is computed outside Pyomo.

        Parameters
        ----------
        fun
            Takes the cell values, shaped as `trajectory`, and returns ``(value, gradient)``. The
            gradient has the same shape and holds plain partial derivatives.
        """
        if not callable(fun):
            raise ModelError(f"{self.name}.functional needs a function, not {fun!r}.")
        return Functional(self, fun)

    def _build(self, *index: Any) -> None:
        component = self.parent_component()
        with blaming(self.name):
            given = arguments_of(component, self.index())
            time = self._time_set(given.pop("time"))
            declaration = Declaration(sorted_levels(given.pop("levels")), **given)
            members = len(component.index_set())
            if members * len(time) * declaration.rows.shape[1] > MAX_CELLS:
                raise ValueError(
                    f"{members:,} controls on {len(time):,} cells pass the limit of {MAX_CELLS:,} "
                    "values in a block. Use longer cells, or a receding horizon."
                )
            # A window for the whole block may meet members that have no limit.
            limits = {key: component._arguments.get(key) for key in ("max_switches", "max_starts")}
            replace(declaration, **limits).require_complete()
        self._declaration = declaration
        self._time = (time,)  # in a tuple, or this block would try to own the set
        self._control()

        start, rows = declaration.rows[declaration.default_level()], declaration.rows
        components = [range(rows.shape[1])] if self._level_shape() else []
        bounds = list(zip(rows.min(axis=0).tolist(), rows.max(axis=0).tolist(), strict=True))
        self.u = pyo.Var(
            time,
            *components,
            domain=pyo.Integers,
            bounds=partial(_by_component, bounds) if components else bounds[0],
            initialize=partial(_by_component, start.tolist()) if components else int(start[0]),
            doc=f"Control with the levels {self.levels}",
        )
        self.tv = pyo.Expression(expr=TotalVariation(self))
        self.penalty = pyo.Expression(expr=self._penalty(SwitchCost(self)))
        self.admissible = pyo.Constraint(
            expr=BreaksRules(self) <= 0, doc="u keeps to its levels and operating rules"
        )

    def _time_set(self, time: Any) -> Any:
        """`time` as a Pyomo set. The first member that is given plain labels makes their set."""
        if isinstance(time, SetData):
            if not time.isfinite() or not time.isordered():
                raise ValueError(
                    "time must be a ContinuousSet, or an ordered Set or RangeSet of the model."
                )
            if len(time) == 0:
                raise ValueError(f"the time set {time.name} is empty; declare and fill it first.")
            return time
        self.periods = pyo.Set(initialize=period_labels(time))
        self._period_names = list(getattr(time, "names", ()))  # of a pandas index, for to_frame
        arguments = self.parent_component()._arguments
        if arguments["time"] is time:
            arguments["time"] = self.periods
        return self.periods

    def _penalty(self, switch_cost: Any) -> Any:
        """``beta * tv``, plus the term `switch_cost` if the control has such costs."""
        beta = self.beta
        if not is_pyomo(beta) and not isinstance(beta, int):
            beta = amount(beta, "beta")
        if self.switch_cost is None:
            return ProductExpression((beta, self.tv))
        is_free = not is_pyomo(beta) and beta == 0  # a term 0 * tv would have no units
        return switch_cost if is_free else ProductExpression((beta, self.tv)) + switch_cost

    def _control(self) -> Control:
        cells = cells_of(self.time)
        return self._declaration.control(self.name, cells.starts, edges=cells.edges)

    def _require_discretized(self) -> None:
        if not is_discretized(self.time):
            raise ModelError(
                f"The time set {self.time.name} of {self.name} is not discretized. Apply "
                "TransformationFactory('dae.finite_difference') or 'dae.collocation' first."
            )

    def _level_shape(self) -> tuple[int, ...]:
        return self._declaration.levels.shape[1:]

    def _variables_at(self, points: list[Any]) -> list[Any]:
        u, shape = self.u, self._level_shape()
        if shape:
            return [u[point, component] for point in points for component in range(shape[0])]
        return [u[point] for point in points]

    def _cell_variables(self) -> list[Any]:
        return self._variables_at(cells_of(self.time).acting)


def _by_component(table: list[Any], block: Any, *index: Any) -> Any:
    return table[index[-1]]


# Pyomo's declare_custom_block writes these three classes, but gives them no keyword arguments.
class TVControl(CustomBlock):
    """A control that takes integer levels and pays for every switch.

    Parameters
    ----------
    *index_sets
        Index the block, as for any component. Each keyword may then be a dict or a pandas Series
        by index, an indexed Param, or a rule ``f(model, *index)``.
    time
        A ContinuousSet, with one cell per finite element; or the periods, as an ordered set, a
        list, a range or a pandas index. Durations are in the units of a ContinuousSet, or count
        periods. On periods labelled by timestamps, each may be a timedelta.
    levels
        Distinct integers, or tuples of integers for a vector control.
    beta
        The weight of the total variation, at least 0: a number or a mutable Param. It may be left
        out if `switch_cost` is given.
    norm
        1, 2 or ``math.inf``: how a vector control's jump is measured.
    previous
        The level in force before the horizon. The jump away from it is a switch.
    held_for
        How long `previous` has been held already. By default, long enough to switch at once, and
        no time counts toward `max_dwell`.
    min_dwell, max_dwell
        The least and the longest time at a level: one duration, or a dict by level.
    max_switches
        The most switches.
    max_starts
        The most starts: switches from the level 0.
    switch_window
        `max_switches` and `max_starts` then hold in each consecutive window of this length, from
        the start of the horizon. A switch belongs to the cell that it enters. For `max_starts`, a
        timedelta of whole days means calendar days, and `shift` carries the count on.
    switch_cost
        A dict with the cost of each ``(from, to)`` switch: at least 0, a number or a mutable Param.
    forbidden
        ``(from, to)`` pairs of levels that may not follow each other.
    cyclic
        The last cell precedes the first, for costs, rules, `started` and `stopped`. It excludes
        `previous`.

    Attributes
    ----------
    u
        The control, ``u[t]`` or ``u[t, i]``. Its values are the start of the next solve.
    tv, penalty
        The total variation, and ``beta * tv`` plus the switch costs, for the objective.
    """

    _ComponentDataClass = TVControlData
    _default_ctype = None

    def __init__(
        self,
        *index_sets: Any,
        time: Any,
        levels: Any,
        beta: Any = None,
        norm: Any = 1,
        previous: Any = None,
        held_for: Any = None,
        min_dwell: Any = None,
        max_switches: Any = None,
        forbidden: Any = None,
        max_dwell: Any = None,
        switch_window: Any = None,
        switch_cost: Any = None,
        max_starts: Any = None,
        cyclic: Any = False,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        # Pyomo takes a pandas index or an array for a set whose order differs from run to run.
        index_sets = tuple(
            each.tolist() if hasattr(each, "tolist") else each for each in index_sets
        )
        super().__init__(*index_sets, rule=TVControlData._build, name=name, doc=doc)
        given = {
            "time": time,
            "levels": levels,
            "beta": beta,
            "norm": norm,
            "previous": previous,
            "held_for": held_for,
            "min_dwell": min_dwell,
            "max_switches": max_switches,
            "forbidden": forbidden,
            "max_dwell": max_dwell,
            "switch_window": switch_window,
            "switch_cost": switch_cost,
            "max_starts": max_starts,
            "cyclic": cyclic,
        }
        with blaming("TVControl"):
            self._arguments = {key: reusable(key, value) for key, value in given.items()}

    def construct(self, data: Any = None) -> None:
        try:
            if self.is_constructed():
                return
            self._prepare_members()
            super().construct(data)
            for time in {id(block.time): block.time for block in self.values()}.values():
                warn_of_gaps(list(time), self.name)
        except ModelError:
            if self.parent_block() is not None:  # a refused block must not stay on the model
                self.parent_block().del_component(self)
            raise

    def _prepare_members(self) -> None:
        for index_set in self._anonymous_sets or ():
            index_set.construct()
        with blaming(self.name):
            if len(self.index_set()) > MAX_CONTROLS:
                raise ValueError(f"a block holds at most {MAX_CONTROLS:,} controls. Use fewer.")
            require_present(self.index_set() if self.is_indexed() else (), "the block's index")
            refuse_data_by_time(self)
            if self.is_indexed():
                classify(self)


class IndexedTVControl(TVControl):
    """Several controls."""

    def __getattr__(self, name: str) -> Any:
        hint = ""
        if not name.startswith("_") and name in {*PARTS, "penalty", *vars(TVControlData)}:
            hint = f" Each member has its own: write {self.name}[i].{name}."
        raise AttributeError(f"An indexed TVControl has no attribute {name!r}.{hint}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (*RULES, "beta", "norm", "levels"):
            raise ModelError(
                f"{self.name}.{name} belongs to each member. A rule is set by "
                f"{self.name}[i].{name} = ..., or for all by {self.name}[:].{name} = ..."
                if name in RULES
                else f"{self.name}.{name} cannot be set. For a beta that changes, give a Param."
            )
        _warn_if_misspelt(self, name)
        super().__setattr__(name, value)


class ScalarTVControl(ScalarCustomBlockMixin, TVControlData, TVControl):
    """One control."""


TVControl._indexed_custom_block = IndexedTVControl
TVControl._scalar_custom_block = ScalarTVControl


def controls_of(model: Any, required: bool = True) -> list[TVControlData]:
    """The active controls of a model, which must have some if they are `required`."""
    if type(model).__module__.startswith("pyomo.core.kernel"):
        raise ModelError("A pyomo.kernel block is not supported. Write it as a ConcreteModel.")
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model {model.name} is abstract. Call create_instance() first.")
    blocks = [b for b in active_blocks(model) if isinstance(b, TVControlData)]
    if required and not blocks:
        raise ModelError(
            "The model has no active TVControl. Declare the control with "
            "TVControl(time=..., levels=..., beta=...)."
        )
    for block in blocks:
        block._require_discretized()
        require_intact(block)
    return blocks
