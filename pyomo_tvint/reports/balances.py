"""The linear constraints in which flows meet, and the stores that such constraints carry on."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import NegationExpression, NPV_SumExpression, ProductExpression, SumExpression
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import DerivativeVar
from pyomo.repn import generate_standard_repn

from ..modelling.order import active_members
from ..reading.locator import Locator, name_of
from ..runtime.compiled import Floats
from .traces import Trace, stamps_of

_MOST_SHOWN = 3
MANY_UNITS = 5


class Flow(NamedTuple):
    """A term of a balance in each cell. `factor` is its coefficient, or NaN if that varies."""

    trace: Trace
    values: Floats
    factor: float
    is_store: bool


class Balance(NamedTuple):
    """The `flows` add up to `target`: a demand, an upper limit, or the flow `sink`.

    Each has a value for each of the `labels`.
    """

    name: str
    labels: list[Any]
    flows: list[Flow]
    target: Floats
    is_limit: bool
    sink: Trace | None


class _Row(NamedTuple):
    """``lower <= sum of coefficient * value <= upper``, with the terms by trace."""

    terms: dict[int, list[tuple[float, float]]]
    lower: float
    upper: float
    constraint: Any


class Balances:
    """Of the `traces`, which begin with the `controls`. Each series of rows is judged by one."""

    def __init__(self, model: Any, time: Any, traces: list[Trace], controls: int) -> None:
        self._traces, self._controls = traces, controls
        self._trace_of = {id(v): i for i, trace in enumerate(traces) for v in trace.variables}
        self._series: dict[Any, dict[Any, Any]] = defaultdict(dict)
        locate, stamps = Locator([time]), stamps_of(model, time)
        for constraint in active_members(model, pyo.Constraint):
            series, label, _ = locate(constraint)
            if isinstance(constraint.parent_component(), pyo.ConstraintList):
                series, label = self._listed(constraint, locate)
            if label is not None:
                self._series[series][stamps.get(label, label)] = constraint
        with self._unfixed():
            middles = {key: [*rows.values()][len(rows) // 2] for key, rows in self._series.items()}
            samples = {key: self._read(constraint) for key, constraint in middles.items()}
        self._samples = {key: row for key, row in samples.items() if row is not None}
        self._stores = {
            index
            for row in self._samples.values()
            for index, terms in row.terms.items()
            if len(terms) > 1 and row.lower == row.upper and not self._is_integer(index)
        }

    @property
    def stores(self) -> set[str]:
        """The families of variables that an equality reads at two times."""
        return {self._traces[index].family for index in self._stores}

    def at(self, labels: list[Any]) -> list[Balance]:
        """The few that say most, in the cells with these `labels`."""
        found = []
        with self._unfixed():
            for key in self._candidates():
                rows = [self._series[key].get(label) for label in labels]
                if 2 * sum(row is not None for row in rows) > len(rows):
                    read = [None if row is None else self._read(row) for row in rows]
                    name = key.name if isinstance(key, _Listed) else name_of(key)
                    found.append(self._balance(name, labels, read))
        found = [each for each in found if each.sink or np.nan_to_num(each.target).any()]
        # A plain sum, such as that of a junction, says little beside a demand.
        has_demand = any(each.sink is None for each in found)
        found = [b for b in found if not (has_demand and b.sink) or len(b.flows) >= MANY_UNITS]
        return sorted(found, key=lambda each: -len(each.flows))[:_MOST_SHOWN]

    def _listed(self, constraint: Any, locate: Locator) -> tuple[Any, Any]:
        """A list's rows that read the same traces are a series, timed by their earliest flow."""
        variables = [v for v in identify_variables(constraint.expr) if id(v) in self._trace_of]
        counts = Counter(self._trace_of[id(v)] for v in variables)
        places = [locate(v) for v in variables if counts[self._trace_of[id(v)]] == 1]
        name = constraint.parent_component().name
        label = min(places, key=lambda place: place.order).label if places else None
        return _Listed(name, frozenset(counts), constraint.equality), label

    def _candidates(self) -> list[Any]:
        keys = [key for key, row in self._samples.items() if self._is_balance(row)]
        # Each of thirty rooms has a balance, and none of them stands for the others.
        stored = Counter(_family(k) for k in keys if self._stores & self._samples[k].terms.keys())
        keys = [key for key in keys if stored[_family(key)] <= _MOST_SHOWN]

        def interest(key: Any) -> tuple[bool, int]:
            terms, lower, upper, _ = self._samples[key]
            return len(terms) < MANY_UNITS and 0 in (lower, upper), -len(terms)

        return sorted(keys, key=interest)[: 2 * _MOST_SHOWN]

    def _is_balance(self, row: _Row) -> bool:
        flows = {index: terms[0][0] for index, terms in row.terms.items() if len(terms) == 1}
        carried = row.terms.keys() - flows.keys()
        if len(flows) < 2 or not carried <= self._stores or flows.keys() & self._stores:
            return False
        reals = sum(not self._is_integer(index) for index in flows)
        side = row.upper if row.upper < np.inf else row.lower
        if reals == 0 and {*map(abs, flows.values())} == {1} and abs(side) <= 1:
            return False  # logic, such as an interlock
        if row.lower == row.upper:
            return side != 0 or (len(flows) > 2 and not carried)
        if carried or side == 0:
            return False
        is_sum = len({coefficient > 0 for coefficient in flows.values()}) == 1
        is_alike = reals in (0, len(flows))
        return len(flows) >= MANY_UNITS or (is_sum and reals != 1) or (is_alike and len(flows) > 2)

    def _balance(self, name: str, labels: list[Any], rows: list[_Row | None]) -> Balance:
        known = [(cell, row) for cell, row in enumerate(rows) if row is not None]
        counts: dict[int, int] = {}
        for _, row in known:
            counts |= {i: max(len(terms), counts.get(i, 0)) for i, terms in row.terms.items()}
        values = {index: np.zeros(len(rows)) for index in sorted(counts)}
        factors: dict[int, set[float]] = defaultdict(set)
        target, is_upper = np.full(len(rows), np.nan), any(r.upper < np.inf for _, r in known)
        for cell, (terms, lower, upper, constraint) in known:
            target[cell] = upper if is_upper else lower
            for index, own in terms.items():
                values[index][cell] = sum(coefficient * value for coefficient, value in own)
                factors[index].add(own[0][0])
            if firsts := [index for index, own in terms.items() if len(own) < counts[index]]:
                # A store's first level is a number, which must be told from the demand.
                level = np.nan if firsts[1:] else _first_level(constraint, terms[firsts[0]][0][0])
                target[cell] += level
                for index in firsts:
                    values[index][cell] = np.nan_to_num(values[index][cell] + level)
        target[np.isinf(target)] = np.nan
        plain = {i: own.pop() for i, own in factors.items() if len(own) == 1 == counts[i]}
        total, sink = np.nansum(target), None
        sign = np.sign(total) or np.sign(sum(np.sign(list(plain.values())))) or 1.0
        sizes = {abs(factor) for index, factor in plain.items() if not self._is_integer(index)}
        scale = sign / (sizes.pop() if len(sizes) == 1 else 1.0)  # such as the length of a cell
        opposed = [index for index, factor in plain.items() if sign * factor < 0]
        if total == 0 and len(opposed) == 1 and scale * plain[opposed[0]] == -1:
            sink, target = self._traces[opposed[0]], -values.pop(opposed[0])
        flows = [
            Flow(self._traces[i], scale * own, scale * plain.get(i, np.nan), counts[i] > 1)
            for i, own in values.items()
        ]
        is_range = any(row.lower != row.upper for _, row in known)
        is_limit = is_range and is_upper == (sign > 0)
        return Balance(name, labels, flows, scale * target, is_limit, sink)

    def _read(self, constraint: Any) -> _Row | None:
        """None unless it is linear in variables that have a time and a value."""
        try:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            row = generate_standard_repn(body, quadratic=False)
        except (ValueError, TypeError, ArithmeticError):  # not algebraic, or its data are unusable
            return None
        terms = defaultdict(list)
        for variable, coefficient in zip(row.linear_vars, row.linear_coefs, strict=True):
            is_rate = isinstance(variable.parent_component(), DerivativeVar)
            if is_rate or id(variable) not in self._trace_of or variable.value is None:
                return None
            terms[self._trace_of[id(variable)]].append((coefficient, variable.value))
        sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
        lower, upper = (side - row.constant for side in sides)
        return _Row(terms, lower, upper, constraint) if row.is_linear() else None

    def _is_integer(self, index: int) -> bool:
        return index < self._controls or self._traces[index].variables[0].is_integer()

    @contextmanager
    def _unfixed(self) -> Iterator[None]:
        """A first level or an outage is still a term. A series that is all fixed is a demand."""
        held = []
        for index, trace in enumerate(self._traces):
            fixed = [variable for variable in trace.variables if variable.fixed]
            if self._is_integer(index) or len(fixed) < len(trace.variables):
                held += fixed
        try:
            for variable in held:
                variable.fixed = False
            yield
        finally:
            for variable in held:
                variable.fixed = True


def _first_level(constraint: Any, coefficient: float) -> float:
    """The term of a row's body that stands for a store's level before the horizon, or NaN.

    It is the only one of several numbers whose sign is opposite to the next level's `coefficient`.
    """
    _, body, side = constraint.to_bounded_expression()
    numbers = [
        n for n in (*_numbers(body, 1.0), *_numbers(0 if side is None else side, -1.0)) if n != 0
    ]
    opposed = [number for number in numbers if number * coefficient < 0]
    return opposed[0] if len(opposed) == 1 < len(numbers) else np.nan


def _numbers(expression: Any, factor: float) -> Iterator[float]:
    """The constant terms of a linear expression, as they were written."""
    if isinstance(expression, SumExpression | NPV_SumExpression):
        for term in expression.args:
            yield from _numbers(term, factor)
    elif isinstance(expression, NegationExpression):
        yield from _numbers(expression.args[0], -factor)
    elif pyo.is_fixed(expression):
        yield factor * pyo.value(expression)
    elif isinstance(expression, ProductExpression):
        constant, other = sorted(expression.args, key=pyo.is_fixed, reverse=True)
        yield from _numbers(other, factor * pyo.value(constant))


class _Listed(NamedTuple):
    name: str
    traces: frozenset[int]
    is_equality: bool


def _family(key: Any) -> Any:
    return key.name if isinstance(key, _Listed) else tuple(name for name, _ in key)
