"""From the slots of a solution back to the model: values, violations and duals."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.expr import RangedExpression, is_potentially_variable

from ..continuous.transcription import Transcription
from ..runtime.compiled import Floats, Ints
from ..runtime.tolerances import ROUNDING
from .diagnosis import too_many_equalities
from .equations import Equations
from .piecewise import is_users
from .reduced import ReducedModel
from .survey import Row, Survey, rows_of

# An equality that is broken in this many cells, and this share of all, is not a missed target.
_SURPLUS_CELLS, _SURPLUS_SHARE = 3, 0.75


class Violation(NamedTuple):
    """A constraint or a bound that does not hold; `time` is None if it has none."""

    name: str
    time: Any
    amount: float
    depends_on_controls: bool


class Assignments(NamedTuple):
    """The variables that a solve sets, and their values."""

    variables: list[Any]
    values: list[Any]

    def load(self) -> None:
        for variable, value in zip(self.variables, self.values, strict=True):
            variable.set_value(value, skip_validation=True)

    @contextmanager
    def loaded(self) -> Iterator[None]:
        before = self._replace(values=[variable.value for variable in self.variables])
        staleness = [variable.stale for variable in self.variables]
        try:
            self.load()
            yield
        finally:
            before.load()
            for variable, stale in zip(self.variables, staleness, strict=True):
                variable.stale = stale


def assignments_of(equations: Equations, slots: Floats) -> Assignments:
    (variables, places), unknowns = _set_by_a_solve(equations), len(equations.layout.variables)
    levels = slots[places[unknowns:]].astype(np.int64)
    values = slots[places[:unknowns]].tolist() + levels.tolist()
    value_of = dict(zip(map(id, variables), values, strict=True)) if equations.survey.curves else {}
    for curve in equations.survey.curves:
        for variable, value in curve.internal_values(value_of.get(id(curve.x), curve.x.value)):
            variables.append(variable)
            values.append(value)
    return Assignments(variables, values)


def users_assignments(equations: Equations, slots: Floats) -> Assignments:
    """Without the variables that stand in for tables."""
    every = assignments_of(equations, slots)
    is_own = [is_users(variable, equations.survey) for variable in every.variables]
    return Assignments(*(list(compress(each, is_own)) for each in every))


def _set_by_a_solve(equations: Equations) -> tuple[list[Any], Ints]:
    """The unknowns and then the controls' free variables, and their slots."""
    layout = equations.layout
    variables, slots = layout.variables.copy(), [np.r_[layout.unknowns]]
    for port, places in zip(equations.survey.ports, layout.port_slots, strict=True):
        is_free = [not variable.fixed for variable in port.members]
        variables += compress(port.members, is_free)
        slots.append(places[is_free])
    return variables, np.concatenate(slots)


def check_surplus(reduced: ReducedModel, slots: Floats, rounding: Floats, is_final: bool) -> None:
    """Refuse equalities that contradict the others.

    That is sure where no control affects them. If the search `is_final`, it is also the likely
    cause of a broken equality in most cells.
    """
    equations, reduction = reduced.equations, reduced.reduction
    residuals = np.abs(slots[equations.results[reduction.side]])
    is_wrong = equations.is_equality[reduction.side] & (
        residuals > (reduced.leeway.equality + rounding)[reduction.side]
    )
    wrong = reduction.side[is_wrong & ~reduction.side_is_steered]
    cells = max(len(timeline.slots) for timeline in equations.layout.timelines)
    surplus = np.intersect1d(reduction.side[is_wrong], reduction.surplus)
    if len(wrong) or (is_final and len(surplus) >= max(_SURPLUS_CELLS, _SURPLUS_SHARE * cells)):
        raise too_many_equalities(reduction, wrong if len(wrong) else surplus)


def violations_of(
    reduced: ReducedModel, slots: Floats, rounding: Floats, every_row: bool
) -> list[Violation]:
    """The broken bounds and constraints, worst first, by Pyomo's own evaluation.

    A simulation meets its own equations, so they are left out unless `every_row`.
    `rounding` is the error that the terms of each row have at these `slots`.
    """
    equations, reduction, leeway = reduced.equations, reduced.reduction, reduced.leeway
    limits = np.where(equations.is_equality[:-1], leeway.equality, leeway.inequality)
    limits[reduction.side] = reduced.side_inequalities()[0].limit[: len(reduction.side)]
    limits += rounding
    is_steered = np.ones(len(limits), bool)
    is_steered[reduction.side] = reduction.side_is_steered
    if every_row:
        is_steered |= np.diff(equations.incidence.indptr)[:-1] > 0
    rows, found = range(len(limits)) if every_row else reduction.side.tolist(), []
    rules = rows_of(equations.survey.rules)
    with assignments_of(equations, slots).loaded() if len(rows) or rules else nullcontext():
        for constraint, residual, is_equality in rules:
            first, second = map(_value, residual.args)
            amount = abs(first - second) if is_equality else first - second
            if amount > reduced.data.tolerances.inequality + ROUNDING * abs(first):
                time = equations.locate(constraint).label
                found.append(Violation(constraint.name, time, amount, True))
        for row in rows:
            constraint, residual, is_equality = equations.rows[row]
            try:
                excess = _value(residual.args[0]) - _value(residual.args[1])
            except (ArithmeticError, TypeError, ValueError):
                # Pyomo evaluates the branch of an Expr_if that is not taken, too.
                excess = float(slots[equations.results[row]])
            if not (amount := abs(excess) if is_equality else excess) <= limits[row]:
                time = equations.locate(constraint).label
                found.append(Violation(constraint.name, time, amount, bool(is_steered[row])))
    bounds, column = reduced.bound_inequalities()
    excesses, steered = bounds.excess(slots), reduced.of_variables(reduction.is_steered)[column]
    if every_row:  # a control may reach a decision through inequalities, and so all that it moves
        steered = steered | reduced.of_variables(reduction.is_adrift)[column]
    for index in np.flatnonzero(excesses > 0):
        variable = reduced.data.variables[column[index]]
        name = f"the {'upper' if bounds.sign[index] > 0 else 'lower'} bound of {variable.name}"
        amount = float(excesses[index] + leeway.bounds[column[index], int(bounds.sign[index] > 0)])
        found.append(
            Violation(name, equations.locate(variable).label, amount, bool(steered[index]))
        )
    return sorted(found, key=lambda violation: -violation.amount)


def _value(expression: Any) -> float:
    """Like ``pyo.value``, which would log an error before it raises."""
    return float(expression() if callable(expression) else expression)


class Duals(NamedTuple):
    """The multipliers of the `rows`, for the model as `survey` found it."""

    survey: Survey
    rows: list[Row]
    multipliers: ArrayLike

    def by_constraint(self) -> dict[Any, float]:
        """As Pyomo has them: the derivative of the objective by the bound of each constraint."""
        relations = dict(zip(self.survey.constraints, self.survey.relations, strict=True))
        duals = dict.fromkeys(self.survey.rules, 0.0)  # they read nothing but fixed integers
        for row, multiplier in zip(self.rows, np.asarray(self.multipliers).tolist(), strict=False):
            if not is_users(row.constraint, self.survey):
                continue
            is_reversed = _is_body_second(relations[row.constraint], *row.residual.args)
            change = self.survey.sign * (multiplier if is_reversed else -multiplier)
            duals[row.constraint] = duals.get(row.constraint, 0.0) + change
        return duals


class ReducedCosts:
    """The derivative of the objective by each variable that is held, with the rows at their duals.

    They are computed when first read, as the multipliers may be, and pickled as plain pairs.
    """

    def __init__(
        self,
        equations: Equations,
        transcription: Transcription,
        slots: Floats,
        multipliers: ArrayLike,
    ) -> None:
        variables, places = _set_by_a_solve(equations)
        is_own = [is_users(variable, equations.survey) for variable in variables]
        self._variables, self._places = list(compress(variables, is_own)), places[is_own]
        self._sign, self._transcription = equations.survey.sign, transcription
        self._primal, self._multipliers = slots[1 : len(transcription.lower) + 1], multipliers

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        transcription = self._transcription
        multipliers = np.asarray(self._multipliers)[: len(transcription.row_lower)]
        slopes = transcription.adjoint(transcription.slots_at(self._primal), multipliers)[
            self._places
        ]
        return zip(self._variables, (self._sign * slopes + 0.0).tolist(), strict=True)

    def __reduce__(self) -> Any:
        return list, (list(self),)


def _is_body_second(relation: Any, first: Any, second: Any) -> bool:
    """Of two sides of `relation`, by the rule of Pyomo's `to_bounded_expression`."""
    if isinstance(relation, RangedExpression):
        return second is relation.args[1]
    return is_potentially_variable(second) and not is_potentially_variable(first)
