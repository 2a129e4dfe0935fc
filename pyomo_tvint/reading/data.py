"""Today's data of a model: parameters, fixed values, guesses and bounds. Each solve reads them."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..errors import ModelError
from ..modelling.misread import describe_text
from ..runtime.compiled import Bools, Floats
from ..tape.callbacks import Callback, Callbacks
from ..tape.interpreter import forward, reverse
from .equations import Equations
from .external import ExternalCallback
from .layout import PARTS
from .survey import names


class Tolerances(NamedTuple):
    """By how much an inequality or a bound, and an equality among the constraints, may be off."""

    inequality: float
    equality: float


class Leeway(NamedTuple):
    """The tolerances for each row as an `inequality` and as an `equality`, and for each of the
    variables' two `bounds`, with room for rounding."""

    inequality: Floats
    equality: Floats
    bounds: Floats


class Data:
    """`slots` has the leaves of the tape. The `variables` are the unknowns, then the fixed ones."""

    def __init__(self, equations: Equations, tolerances: Tolerances) -> None:
        self.equations, self.tolerances = equations, tolerances
        layout = equations.layout
        self.variables = layout.variables + layout.fixed
        self.bounds = read_bounds(self.variables)
        self.is_integer = _integrality(layout.variables)
        self.slots = np.zeros(layout.size)
        self.slots[layout.inputs] = _read_inputs(layout.fixed + layout.parameters)
        self.slots[layout.inputs.stop :] = layout.numbers

    @cached_property
    def guesses(self) -> Floats:
        """The values of the unknowns, or NaN."""
        given = np.array([variable.value for variable in self.equations.layout.variables], float)
        return np.where(np.isfinite(given), given, np.nan)

    def padded(self, size: int) -> Floats:
        """The `slots`, with room for the results of instructions."""
        slots = np.zeros(size)
        slots[: len(self.slots)] = self.slots
        return slots

    @cached_property
    def _callbacks(self) -> list[Callback]:
        """A callback remembers its answers, which the user's data may since have outdated."""
        return [copy.copy(callback) for callback in self.equations.callbacks]

    def fresh_callbacks(self) -> list[Callback]:
        """All parts of a solve share the answers of an ExternalFunction."""
        return [c if isinstance(c, ExternalCallback) else copy.copy(c) for c in self._callbacks]

    def penalty_weights(self) -> Floats:
        """The weight of each part of each control's penalty in what is minimized."""
        code, callbacks = self.equations.weight_code, Callbacks(self.fresh_callbacks())
        values = self.padded(self.equations.tape.slots)
        adjoint = np.zeros(len(values))
        forward(code, 0, len(code), values, callbacks.handle)
        adjoint[self.equations.objective] = 1.0
        reverse(code, 0, len(code), values, adjoint, adjoint, callbacks.handle)
        return adjoint[self.equations.layout.variations].reshape(-1, PARTS)


def read_bounds(variables: Sequence[Any]) -> Floats:
    """A row of (lower, upper) for each variable, its domain included."""
    # Pyomo takes long to combine bounds with a domain, and most variables share all three objects.
    first_with: dict[tuple[int, int, int], int] = {}
    alike = [
        first_with.setdefault((id(variable._lb), id(variable._ub), id(variable._domain)), row)
        for row, variable in enumerate(variables)
    ]
    bounds = np.empty((len(variables), 2))
    for row in first_with.values():
        lower, upper = variables[row].bounds
        bounds[row] = -np.inf if lower is None else lower, np.inf if upper is None else upper
    bounds = bounds.take(alike, axis=0)
    for row in np.flatnonzero(np.isnan(bounds).any(axis=1)).tolist():
        raise ModelError(f"A bound of {variables[row].name} is NaN. Give a number, or None.")
    return bounds


def _integrality(variables: list[Any]) -> Bools:
    domains = [id(variable.domain) for variable in variables]
    samples = dict(zip(domains, variables, strict=True))
    discrete = {key: sample for key, sample in samples.items() if not sample.is_continuous()}
    if odd := [sample for sample in discrete.values() if not sample.is_integer()]:
        raise ModelError(
            f"The domain of {names(odd)} is neither an interval nor a range of whole numbers. "
            "Declare the variable as a TVControl with those levels, or scale an integer one."
        )
    return np.isin(domains, list(discrete)) if discrete else np.zeros(len(variables), bool)


def _read_inputs(inputs: list[Any]) -> list[float]:
    values = []
    for leaf in inputs:
        try:
            value = pyo.value(leaf, exception=False)
        except ArithmeticError as error:
            raise ModelError(f"{leaf} cannot be evaluated ({error}). Check its data.") from None
        if isinstance(value, str):
            raise ModelError(f"{leaf} has no numeric value, but {describe_text(value)}")
        if not isinstance(value, int | float | np.number) or value != value:
            shown = "NaN, as an empty cell reads" if isinstance(value, float) else value
            raise ModelError(f"{leaf} has no numeric value (it is {shown}). Give it one.")
        values.append(float(value))
    return values
