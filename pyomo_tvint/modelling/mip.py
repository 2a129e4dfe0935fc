"""``TransformationFactory("tvint.mip")``: the controls as plain variables and linear rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, replace_expressions
from scipy import sparse

from ..errors import ModelError
from ..problem.control import Control
from ..problem.grid import Grid
from ..subproblem.milp.formulation import formulate
from .block import TVControlData, controls_of
from .cells import cells_of
from .quantities import is_pyomo, number
from .terms import Functional, TotalVariation


@pyo.TransformationFactory.register("tvint.mip", doc="Rewrite TVControl blocks for other solvers")
class MipTransformation(pyo.Transformation):
    """Gives each control a sub-block `mip` with one binary per cell and level.

    The levels and the rules are written as they stand; beta and the Params in `switch_cost` may
    still change.
    """

    def _apply_to(self, model: Any, **options: Any) -> None:
        if options:
            raise ValueError(f"tvint.mip takes no options, but got {', '.join(options)}.")
        if hasattr(model, "component_scaling_factor_map"):
            raise ModelError(f"{model.name} is scaled. Apply tvint.mip before core.scale_model.")
        blocks = [block for block in controls_of(model) if block.component("mip") is None]
        controls = [block._control() for block in blocks]
        _refuse_functionals(model)
        sums = {id(block): _rewrite(block, c) for block, c in zip(blocks, controls, strict=True)}
        for objective in model.component_data_objects(pyo.Objective):
            _replace_unnamed_terms(objective, sums)


def _replace_unnamed_terms(objective: Any, sums: dict[int, tuple[Any, Any]]) -> None:
    """``cost = c.penalty; cost += ...`` copies the terms out of their named expression."""
    found = {}

    def note(node: Any) -> None:
        if isinstance(node, TotalVariation) and id(node.block) in sums:
            found[id(node)] = sums[id(node.block)][node.part]

    StreamBasedExpressionVisitor(enterNode=note).walk_expression(objective.expr)
    if found:
        objective.expr = replace_expressions(objective.expr, found, remove_named_expressions=False)


def _refuse_functionals(model: Any) -> None:
    def refuse(node: Any) -> None:
        if isinstance(node, Functional):
            raise ModelError(
                f"{component.name} uses {node.block.name}.functional(), which is Python code that "
                "no other solver can read. Write the term in Pyomo, or solve with tvint_tr."
            )

    visitor = StreamBasedExpressionVisitor(enterNode=refuse)
    for component in model.component_data_objects((pyo.Objective, pyo.Constraint), active=True):
        visitor.walk_expression(component.expr)


def _rewrite(block: TVControlData, control: Control) -> tuple[Any, Any]:
    """Return the linear forms of the total variation and of the switch costs."""
    cells = cells_of(block.time)
    count, levels = len(cells.acting), len(control.levels)
    distinct = replace(
        control,
        beta=0.5**20,
        switch_cost=np.arange(levels**2).reshape(levels, -1) * (1 - np.eye(levels)),
    )
    rows = formulate(distinct.switching(Grid.from_edges(cells.edges)), count, exact_flow=True)
    block.del_component("admissible")
    block.mip = mip = pyo.Block()
    mip.chosen = pyo.Var(range(count), range(levels), domain=pyo.Binary)
    mip.flow = pyo.Var(range(count), range(len(rows.arcs)), bounds=(0, 1))
    chosen, flow = list(mip.chosen.values()), list(mip.flow.values())
    by_cell = [chosen[cell * levels : (cell + 1) * levels] for cell in range(count)]
    mip.one_level = pyo.Constraint(range(count), rule=dict(enumerate(sum(c) == 1 for c in by_cell)))

    mip.value = pyo.ConstraintList()
    variables = iter(block._variables_at(cells.points))
    for cell in cells.of_point:
        for component in control.levels.T:
            mip.value.add(next(variables) == _linear(component, by_cell[cell]))

    mip.rules = pyo.ConstraintList()
    matrix, columns = sparse.hstack([rows.on_chosen, rows.on_flow], "csr"), chosen + flow
    for row, (lower, upper) in enumerate(
        zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)
    ):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        if span.stop > span.start:
            body = _linear(matrix.data[span], [columns[column] for column in matrix.indices[span]])
            mip.rules.add(body == upper if lower == upper else body <= upper)
    block.tv.set_value(_linear(np.tile(control.distance[tuple(rows.arcs.T)], count), flow))
    paid = []
    if block.switch_cost is not None:
        costs, arcs = block._declaration.switch_costs(), list(map(tuple, rows.arcs.tolist()))
        paid = [
            _coefficient(costs[arc]) * sum(flow[place :: len(arcs)])
            for place, arc in enumerate(arcs)
            if arc in costs
        ]
        block.penalty.set_value(block._penalty(sum(paid)))
    return block.tv, sum(paid)


def _coefficient(cost: Any) -> Any:
    return cost if is_pyomo(cost) else number(cost, "switch_cost")


def _linear(coefficients: np.ndarray, variables: list[Any]) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    terms = [coefficient * variable for coefficient, variable in pairs if coefficient]
    return LinearExpression(terms) if terms else 0
