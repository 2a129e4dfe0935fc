"""A user's ``fun(u) -> (value, gradient)``, checked, and a model that consists of nothing else."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ModelError
from ..problem.model import LevelCosts, LinearCosts, Model
from ..runtime.clock import one_by_one
from ..runtime.compiled import Floats, Ints

# What a Python function is taken to cost, in the units of `Model.work`.
CALLBACK_WORK = 15_000
CALLBACK_WORK_PER_ARGUMENT = 30


class ArrayFunction:
    """Calls `function` on flat arguments, in the given `shape`, and only once for each."""

    def __init__(self, function: Callable[..., Any], name: str, shape: tuple[int, ...]) -> None:
        self._function, self.name, self._shape = function, name, shape
        self._last: tuple[Floats, float, Floats] | None = None

    def value(self, arguments: Floats) -> float:
        return self._call(arguments)[1]

    def gradient(self, arguments: Floats) -> Floats:
        gradient = self._call(arguments)[2]
        if not np.isfinite(gradient).all():
            raise ModelError(
                f"{self.name} returned a gradient that is NaN or infinite where its value is "
                "finite. Return finite partial derivatives."
            )
        return gradient

    def _call(self, arguments: Floats) -> tuple[Floats, float, Floats]:
        if self._last is not None and np.array_equal(self._last[0], arguments):
            return self._last
        cells = arguments.reshape(self._shape)
        result = self._function(cells.copy())
        try:
            value, gradient = (np.array(part, float) for part in result)
        except (TypeError, ValueError):
            raise ModelError(
                f"{self.name} must return (value, gradient), a number and an array, "
                f"but returned a {type(result).__name__} that is not that."
            ) from None
        if value.size != 1 or gradient.shape != cells.shape:
            raise ModelError(
                f"{self.name} must return one number and a gradient of shape {cells.shape}, but "
                f"returned the shapes {value.shape} and {gradient.shape}."
            )
        self._last = arguments.copy(), value.item(), gradient.ravel()
        return self._last


class FunctionModel(Model):
    """The `Model` of `minimize`: F is one `ArrayFunction`, and there are no constraints."""

    constraint_families: Ints = np.zeros(0, np.int64)

    def __init__(self, function: ArrayFunction, size: int) -> None:
        self._function = function
        self.work = float(CALLBACK_WORK + CALLBACK_WORK_PER_ARGUMENT * size)

    def evaluate(self, batch: Floats) -> tuple[Floats, Floats]:
        smooth = np.array([self._function.value(values.ravel()) for values in one_by_one(batch)])
        return np.where(np.isfinite(smooth), smooth, np.inf), np.zeros((len(batch), 0))

    def level_costs(self, values: Floats, weights: Floats | None) -> LevelCosts:
        return LinearCosts(values, self._function.gradient(values.ravel()).reshape(values.shape))

    def explain_failure(self, values: Floats) -> str:
        return (
            f"{self._function.name} returned {self._function.value(values.ravel())} at the start. "
            "It must be finite there (not NaN); fix it, or start elsewhere."
        )
