"""Pyomo expression nodes that are functions of a control's whole schedule.

They look up the cells when they are evaluated, so they stay right when the time set is discretized
after them. No other solver knows these node types, so none can mistake their meaning.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base.units_container import PintUnitExtractionVisitor
from pyomo.core.expr.numeric_expr import NumericExpression
from pyomo.repn import standard_repn

from ..errors import ModelError
from ..problem.control import sum_over_switches
from ..problem.grid import Grid
from ..problem.lowering import lowered
from ..runtime.compiled import Ints
from ..simulation.functions import ArrayFunction
from ..subproblem.problem import NO_LEVEL
from .cells import cells_of
from .declaration import blaming
from .quantities import units_of


class ScheduleTerm(NumericExpression):
    """A function of the cell values of the TVControl `block`."""

    __slots__ = ("_args_", "block")
    PRECEDENCE = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        PintUnitExtractionVisitor.node_type_method_map[cls] = _dimensionless
        standard_repn._repn_collectors[cls] = _collect_nonlinear
        # Another solver's writer fails on the node and prints this name, so it carries the advice.
        cls.__name__ += " of a TVControl: solve with tvint_tr, or apply tvint.mip first"

    def __init__(self, block: Any) -> None:
        self.block = block
        self._args_: tuple[Any, ...] | None = None  # set only if the variables were replaced

    @property
    def args(self) -> Sequence[Any]:
        return self._args_ or self.block._cell_variables()

    def nargs(self) -> int:
        return len(self.args)

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        node = self._blank()
        if any(new is not old for new, old in zip(args, node.args, strict=True)):
            node._args_ = tuple(args)
        return node

    @property
    def is_substituted(self) -> bool:
        return self._args_ is not None

    def _blank(self) -> "ScheduleTerm":
        return type(self)(self.block)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return type(self).__qualname__

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        if smap is not None:  # the writers for GAMS and BARON, which would copy the text
            raise _unreadable(self)
        return f"{self.getname()}({self.block.name}.u)"

    def _path(self, result: Sequence[float]) -> Ints:
        declaration = self.block._declaration
        return declaration.indices(np.array(result, float).reshape(-1, declaration.rows.shape[1]))


def _dimensionless(visitor: Any, node: Any, child_units: Any) -> Any:
    return visitor._pint_dimensionless


def _collect_nonlinear(node: Any, factor: Any, ids: Any, compute_values: bool, *_: Any) -> Any:
    """Pyomo's preprocessing passes over a nonlinear term, and linear solvers refuse it."""
    if not compute_values:  # asked by solver interfaces, whose own refusal would give no advice
        raise _unreadable(node)
    return standard_repn.Results(nonl=factor * node)


def _unreadable(node: ScheduleTerm) -> ModelError:
    return ModelError(f"No other solver can read the {type(node).__name__}.")


class TotalVariation(ScheduleTerm):
    """A sum over the switches. `part` tells the two such sums of a control apart."""

    __slots__ = ()
    part = 0

    def _apply_operation(self, result: Sequence[float]) -> float:
        declaration = self.block._declaration
        rows = np.array(result, float).reshape(-1, declaration.rows.shape[1])
        with blaming(self.block.name):
            if declaration.is_cyclic():
                rows = np.vstack([rows[-1], rows])
            elif declaration.previous is not None:
                rows = np.vstack([declaration.rows[declaration.previous_level()], rows])
            norm = declaration.checked_norm()
        return float(np.linalg.norm(np.diff(rows, axis=0), norm, axis=1).sum())


class SwitchCost(TotalVariation):
    """NaN off the levels, where no switch has a price."""

    __slots__ = ()
    part = 1

    def _apply_operation(self, result: Sequence[float]) -> float:
        declaration, path = self.block._declaration, self._path(result)
        with blaming(self.block.name):
            table, previous = declaration.switch_cost_table(), declaration.previous_level()
            previous = path[-1] if declaration.is_cyclic() else previous
        if table is None:
            return 0.0
        return np.nan if np.any(path == NO_LEVEL) else sum_over_switches(table, previous, path)


def _units_of_costs(visitor: Any, node: SwitchCost, child_units: Any) -> Any:
    declaration = node.block._declaration
    given = map(units_of, (*declaration.switch_costs().values(), declaration.beta))
    units = next((own for own in given if own is not None), None)
    return visitor._pint_dimensionless if units is None else units._get_pint_unit()


PintUnitExtractionVisitor.node_type_method_map[SwitchCost] = _units_of_costs


class Functional(ScheduleTerm):
    __slots__ = ("function",)

    def __init__(self, block: Any, function: Callable[..., Any]) -> None:
        super().__init__(block)
        self.function = _Shared(function)

    def _blank(self) -> "Functional":
        return Functional(self.block, self.function.target)

    def callback(self) -> ArrayFunction:
        shape = (-1, *self.block._level_shape())
        return ArrayFunction(self.function.target, f"{self.block.name}.functional", shape)

    def _apply_operation(self, result: Sequence[float]) -> float:
        return self.callback().value(np.array(result, float))


class _Shared:
    """Keeps a user's object out of ``model.clone()``, as a plain function is kept out."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self


class BreaksRules(ScheduleTerm):
    """0 if the schedule is on the levels and obeys the rules, else 1."""

    __slots__ = ()

    def _apply_operation(self, result: Sequence[float]) -> float:
        path, cells = self._path(result), cells_of(self.block.time)
        if np.any(path == NO_LEVEL):
            return 1.0
        unpriced = replace(self.block._declaration, beta=0, switch_cost=None)
        grid = Grid.from_edges(cells.edges)
        control = lowered(unpriced.control(self.block.name, cells.starts, edges=cells.edges), grid)
        return float(control.switching(grid).charge(control.completed(path[None]))[0] == np.inf)

    def _to_string(self, values: Any, verbose: Any, smap: Any) -> str:
        rules = self.block._declaration.describe_rules()
        return f"{super()._to_string(values, verbose, smap)[:-1]}, {rules})"

    def _is_fixed(self, values: Any) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> None:
        return None
