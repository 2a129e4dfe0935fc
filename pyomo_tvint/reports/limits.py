"""The limits of single variables: their bounds, and linear inequalities that read no other."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from ..runtime.compiled import Floats
from .traces import Trace

_VISIBLE = 1e-4  # of the largest value


class Limits:
    def __init__(self, model: Any) -> None:
        self._stated: dict[int, tuple[float, float]] = {}
        for variable, lower, upper in _single_inequalities(model):
            least, most = self._stated.get(id(variable), (-np.inf, np.inf))
            self._stated[id(variable)] = max(least, lower), min(most, upper)

    def of(self, variables: list[Any]) -> tuple[Floats, Floats]:
        """The tightest lower and upper limit of each variable, or NaN."""
        bounds = np.array([_bounds(variable) for variable in variables], float)
        stated = np.array([self._stated.get(id(v), (np.nan, np.nan)) for v in variables])
        stated[np.isinf(stated)] = np.nan
        return np.fmax(bounds[:, 0], stated[:, 0]), np.fmin(bounds[:, 1], stated[:, 1])

    def are_broken(self, trace: Trace) -> bool:
        lower, upper = self.of(trace.variables)
        room = _VISIBLE * np.nanmax(np.abs(trace.values), initial=0.0)
        return bool(np.any((trace.values < lower - room) | (trace.values > upper + room)))


def _bounds(variable: Any) -> tuple[Any, Any]:
    try:
        return variable.bounds
    except ValueError:  # a Param without a value
        return None, None


def _single_inequalities(model: Any) -> Iterator[tuple[Any, float, float]]:
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if constraint.equality:
            continue
        try:
            lower, body, upper = constraint.to_bounded_expression()
            row = generate_standard_repn(body, compute_values=False, quadratic=False)
            if not row.is_linear() or len(row.linear_vars) != 1:
                continue
            sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
            numbers = [pyo.value(n, False) for n in (*sides, row.constant, row.linear_coefs[0])]
        except (ValueError, ArithmeticError):  # not algebraic, or its data are unusable
            continue
        *ends, constant, coefficient = np.array(numbers, float).tolist()
        if coefficient and not np.isnan([*ends, constant, coefficient]).any():
            least, most = sorted((end - constant) / coefficient for end in ends)
            yield row.linear_vars[0], least, most
