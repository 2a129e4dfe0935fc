"""``TransformationFactory("tvint.mip")``: the controls as plain variables and linear rows."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.numeric_expr import LinearExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, replace_expressions
from scipy import sparse

from ..errors import ModelError
from ..problem.grid import Grid
from ..problem.lowering import flags_of, keyword_rules
from ..runtime.compiled import Floats, Ints
from ..subproblem.milp.formulation import Network, switching_rows
from ..subproblem.rules.forms import NO_LEVEL, LinearRule
from .block import TVControlData, controls_of
from .cells import cells_of
from .interpolant import Lookup
from .polylines import polyline_of, write_polylines
from .quantities import is_pyomo, number
from .signals import Switched, signals_of, with_clock
from .terms import BreaksRules, Functional, ScheduleTerm, TotalVariation

_FEW_LEVELS = 4  # an arc for each pair of these costs little


class _Stretch(NamedTuple):
    """Evenly spaced levels of one class, from `first` on. They share one binary."""

    first: int
    size: int
    step: int


@pyo.TransformationFactory.register("tvint.mip", doc="Rewrite TVControl blocks for other solvers")
class MipTransformation(pyo.Transformation):
    """Gives each control a sub-block `mip` with binaries for its levels and its switches.

    The levels and the rules are written as they stand; beta and the Params in `switch_cost` may
    still change. Each use of a table becomes a `Piecewise`, between its argument's present bounds.
    """

    def _apply_to(self, model: Any, **options: Any) -> None:
        if options:
            raise ValueError(f"tvint.mip takes no options, but got {', '.join(options)}.")
        if hasattr(model, "component_scaling_factor_map"):
            raise ModelError(f"{model.name} is scaled. Apply tvint.mip before core.scale_model.")
        blocks = [block for block in controls_of(model, False) if block.component("mip") is None]
        lookups: dict[int, tuple[Lookup, Any]] = {}
        uses = list(_uses(model, blocks, lookups))
        if not lookups:
            controls_of(model)  # it refuses a model that has nothing to rewrite
        terms_of: dict[int, list[Any]] = {id(block): [] for block in blocks}
        for _, terms in uses:
            for term in terms:
                terms_of.get(id(term.block), []).append(term)
        # Whatever is refused is refused here, before the model changes.
        writers = [_Writer(block, terms_of[id(block)]) for block in blocks]
        forms: dict[int, Any] = {}
        polylines = [polyline_of(*use) for use in lookups.values()]
        for writer in writers:
            forms |= writer.write()
        if polylines:
            model.add_component(unique_component_name(model, "interpolants"), tables := pyo.Block())
            forms |= write_polylines(tables, polylines)
            uses += [(link, []) for link in tables.link.values()]
        for component, _ in uses:
            component.set_value(
                replace_expressions(component.expr, forms, remove_named_expressions=False)
            )


def _uses(
    model: Any, blocks: list[TVControlData], lookups: dict[int, Any]
) -> Iterator[tuple[Any, list[ScheduleTerm]]]:
    """The user's components that have terms of controls or tables, and those terms.

    `lookups` gains the uses of tables that a solver would see, each with a component that has it.
    """
    found: list[Any] = []

    def note(node: Any) -> Any:
        if type(node) is Lookup:
            found.append(node)
        if not isinstance(node, ScheduleTerm):
            return None
        found.append(node)
        return (), None

    visitor, kinds = StreamBasedExpressionVisitor(enterNode=note), (pyo.Objective, pyo.Constraint)
    active = set(map(id, model.component_data_objects(kinds, active=True)))
    own = {id(part) for block in blocks for part in (block.tv, block.penalty)}
    for component in list(model.component_data_objects((*kinds, pyo.Expression))):
        found.clear()
        if id(component) not in own:
            visitor.walk_expression(component.expr)
        for term in found if id(component) in active else ():
            if type(term) is Lookup:
                lookups.setdefault(id(term), (term, component))
            if isinstance(term, Functional):
                raise ModelError(
                    f"{component.name} uses {term.block.name}.functional(), which is Python code "
                    "that no other solver can read. Write the term in Pyomo, or solve with "
                    "tvint_tr."
                )
        if not all(isinstance(term, BreaksRules) for term in found):
            yield component, [term for term in found if isinstance(term, ScheduleTerm)]


class _Writer:
    """One control in the three-binary form: its level, its starts and its stops."""

    def __init__(self, block: TVControlData, terms: list[ScheduleTerm]) -> None:
        self._block, self._terms, self._cells = block, terms, cells_of(block.time)
        self._switched = [term for term in terms if isinstance(term, Switched)]
        self._meanings = signals_of(self._switched)
        self._signals = sorted(set(self._meanings))
        self._control = control = with_clock(block._control(), self._signals)
        self._costs = {} if block.switch_cost is None else block._declaration.switch_costs()
        grid = Grid.from_edges(self._cells.edges)
        flags = flags_of(control, grid, self._signals)
        rules: list[LinearRule] = [*keyword_rules(control, grid)]
        rules += [control.start_limit] if control.start_limit else []

        network = Network.of(self._price_codes(with_distance=False), [*rules, *flags])
        # The flow is the tighter form of `tv`. Differences pay if they save many arcs or binaries.
        (size, width), is_free = control.levels.shape, not (is_pyomo(block.beta) or block.beta)
        is_shorter = is_free or len(_stretches(control.levels, network.class_of)) < size
        self._by_differences = size > _FEW_LEVELS and width == 1 and is_shorter
        if not self._by_differences:
            network = Network.of(self._price_codes(with_distance=True), [*rules, *flags])
        self._stretches = _stretches(control.levels, network.class_of)
        count = len(self._stretches)
        weights = np.eye(count + len(flags), dtype=np.int64)[count:]
        rules += [flag._replace(weights=own) for flag, own in zip(flags, weights, strict=True)]
        classes = [network.class_of[stretch.first] for stretch in self._stretches]
        columns = np.array(classes + [NO_LEVEL] * len(flags))
        self._rows = switching_rows(
            network, columns, control.previous, control.is_cyclic, rules, grid.cells
        )

    def _price_codes(self, with_distance: bool) -> Floats:
        """A number for each switch, equal only where the prices are, whatever the Params become."""
        codes, numbers = np.zeros(self._control.distance.shape), {0.0: 0}
        for pair, cost in self._costs.items():
            codes[pair] = numbers.setdefault(_identity(cost), len(numbers))
        if with_distance:
            distances = np.unique(self._control.distance, return_inverse=True)[1]
            codes += len(numbers) * distances.reshape(codes.shape)
        for pair in self._control.forbidden:
            codes[pair] = np.inf
        np.fill_diagonal(codes, 0)
        return codes

    def write(self) -> dict[int, Any]:
        """Return the linear form of each of the terms, by its id."""
        block, cells, arcs = self._block, range(len(self._cells.acting)), self._rows.arcs
        block.del_component("admissible")
        block.mip = mip = pyo.Block()
        # The flow is whole anyway. With more levels, HiGHS is quicker if it does not branch on it.
        is_on_off = len(self._control.levels) == 2
        mip.chosen = pyo.Var(cells, range(len(self._stretches)), domain=pyo.Binary)
        mip.signal = pyo.Var(cells, range(len(self._signals)), domain=pyo.Binary)
        mip.flow = pyo.Var(
            cells, range(len(arcs)), domain=pyo.Binary if is_on_off else pyo.UnitInterval
        )
        chosen, signal = (
            [[variable[cell, k] for k in range(len(variable) // len(cells))] for cell in cells]
            for variable in (mip.chosen, mip.signal)
        )
        mip.one_level = pyo.Constraint(cells, rule=dict(enumerate(sum(c) == 1 for c in chosen)))
        self._write_values(mip, chosen)
        flow = list(mip.flow.values())
        self._write_rules(mip, [v for cell in cells for v in chosen[cell] + signal[cell]] + flow)

        if self._by_differences:
            block.tv.set_value(self._variation_by_differences(mip))
        else:
            distances = self._control.distance[tuple(arcs.T)]
            block.tv.set_value(_linear(np.tile(distances, len(cells)), flow))
        paid = sum(
            _coefficient(self._costs[arc]) * sum(flow[place :: len(arcs)])
            for place, arc in enumerate(map(tuple, arcs.tolist()))
            if arc in self._costs
        )
        block.penalty.set_value(block._penalty(paid))

        sums = [term for term in self._terms if isinstance(term, TotalVariation)]
        forms = {id(term): paid if term.part else block.tv.expr for term in sums}
        for term, meaning in zip(self._switched, self._meanings, strict=True):
            cell = term.cell()
            forms[id(term)] = 0 if cell is None else signal[cell][self._signals.index(meaning)]
        return forms

    def _write_values(self, mip: Any, chosen: list[list[Any]]) -> None:
        """`u` is the first level of the chosen stretch, and some `steps` more."""
        firsts, sizes, steps = np.array(self._stretches).T
        long = np.flatnonzero(sizes > 1).tolist()
        mip.steps = pyo.Var(range(len(chosen)), long, domain=pyo.NonNegativeIntegers)
        mip.within = pyo.ConstraintList()
        for (cell, stretch), variable in mip.steps.items():
            variable.setub(int(sizes[stretch]) - 1)
            mip.within.add(variable <= variable.ub * chosen[cell][stretch])
        mip.value = pyo.ConstraintList()
        variables = iter(self._block._variables_at(self._cells.points))
        weights = [
            np.append(component, steps[long]) for component in self._control.levels[firsts].T
        ]
        for cell in self._cells.of_point.tolist():
            parts = chosen[cell] + [mip.steps[cell, stretch] for stretch in long]
            for component in weights:
                mip.value.add(next(variables) == _linear(component, parts))

    def _write_rules(self, mip: Any, columns: list[Any]) -> None:
        rows, mip.rules = self._rows, pyo.ConstraintList()
        matrix = sparse.hstack([rows.on_chosen, rows.on_flow], "csr")
        limits = zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)
        for row, (lower, upper) in enumerate(limits):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            if span.stop > span.start:
                body = _linear(matrix.data[span], [columns[c] for c in matrix.indices[span]])
                mip.rules.add(body == upper if lower == upper else body <= upper)
            elif not lower <= 0 <= upper:  # the rules contradict each other
                mip.rules.add(columns[0] <= -1)

    def _variation_by_differences(self, mip: Any) -> Any:
        """Exact at every feasible point, since `tv` may be put to any use later on."""
        control, values = self._control, self._block._cell_variables()
        if control.is_cyclic:
            values.insert(0, values[-1])
        elif control.previous != NO_LEVEL:
            values.insert(0, control.label(control.previous))
        edges, span = range(len(values) - 1), int(np.ptp(control.levels))
        mip.rise, mip.fall = (pyo.Var(edges, bounds=(0, span)) for _ in range(2))
        mip.is_rising, mip.jumps = pyo.Var(edges, domain=pyo.Binary), pyo.ConstraintList()
        for edge, (before, now) in enumerate(pairwise(values)):
            mip.jumps.add(mip.rise[edge] - mip.fall[edge] == now - before)
            mip.jumps.add(mip.rise[edge] <= span * mip.is_rising[edge])
            mip.jumps.add(mip.fall[edge] <= span * (1 - mip.is_rising[edge]))
        return sum(mip.rise.values()) + sum(mip.fall.values())


def _stretches(levels: Ints, class_of: Ints) -> list[_Stretch]:
    stretches, first = [], 0
    while first < len(levels):
        size, step = 1, 0
        if levels.shape[1] == 1:
            gaps = np.diff(levels[first:, 0])
            goes_on = (gaps == gaps[:1]) & (class_of[first + 1 :] == class_of[first])
            if (length := int(np.append(goes_on, False).argmin())) > 1:
                size, step = length + 1, int(gaps[0])
        stretches.append(_Stretch(first, size, step))
        first += size
    return stretches


def _identity(cost: Any) -> Any:
    """Equal for costs that are the same expression of the same Params."""
    if not is_pyomo(cost):
        return number(cost, "switch_cost")
    if not cost.is_expression_type() or cost.is_named_expression_type():
        return (id(cost),)
    parts = (_identity(arg) if is_pyomo(arg) else arg for arg in cost.args)
    return type(cost), cost.getname(), *parts


def _coefficient(cost: Any) -> Any:
    return cost if is_pyomo(cost) else number(cost, "switch_cost")


def _linear(coefficients: np.ndarray, variables: list[Any]) -> Any:
    pairs = zip(coefficients.tolist(), variables, strict=True)
    terms = [coefficient * variable for coefficient, variable in pairs if coefficient]
    return LinearExpression(terms) if terms else 0
