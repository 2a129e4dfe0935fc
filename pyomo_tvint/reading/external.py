"""Pyomo's ``ExternalFunction`` with Python callbacks, detached from its model."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import value
from pyomo.core.expr.numvalue import NonNumericValue, is_potentially_variable
from pyomo.core.expr.visitor import identify_variables

from ..runtime.compiled import Floats

_DIFFERENCE_STEP = 6e-6  # the cube root of the machine epsilon
_ANSWERS_KEPT = 2**18  # the latest values, and as many gradients; each takes about 250 bytes


class Number(NamedTuple):
    """An argument that comes from the tape, where every number is a float."""

    is_integer: bool
    is_constant: bool


def template_of(arguments: Sequence[Any]) -> tuple[Any, ...]:
    """A `Number` for each numeric argument, and the others as they are."""
    return tuple(map(_placeholder, arguments))


def _placeholder(argument: Any) -> Any:
    if isinstance(argument, NonNumericValue):
        argument = argument.value
    if not isinstance(argument, Real) and not hasattr(argument, "is_expression_type"):
        return argument
    if not is_potentially_variable(argument):
        return Number(isinstance(value(argument, exception=False), Integral), True)
    is_integer = all(
        variable.is_integer() or (variable.fixed and isinstance(variable.value, Integral))
        for variable in identify_variables(argument)
    )
    return Number(is_integer, False)


class ExternalCallback:
    """Calls the user's function with the types that Pyomo would give it; see `template_of`.

    It asks once for each distinct argument. A copy has forgotten the answers.
    """

    def __init__(self, component: Any, template: Sequence[Any]) -> None:
        self.name = component.name
        # Pickling the component itself would send the whole model to each worker.
        self._function, self._gradient, self._both = component._fcn, component._grad, component._fgh
        self._template = template
        self._places = [place for place, entry in enumerate(template) if isinstance(entry, Number)]
        self._integers = [place for place in self._places if template[place].is_integer]
        self._fixed = [not isinstance(entry, Number) or entry.is_constant for entry in template]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_answers"}

    @cached_property
    def _answers(self) -> tuple[Callable[[bytes], float], Callable[[bytes], Floats]]:
        remembering = lru_cache(_ANSWERS_KEPT)
        return (
            remembering(lambda key: self._ask_value(np.frombuffer(key))),
            remembering(lambda key: self._ask_gradient(np.frombuffer(key))),
        )

    def value(self, numbers: Floats) -> float:
        return self._answers[0]((numbers + 0.0).tobytes())  # the sum turns -0.0 into 0.0

    def gradient(self, numbers: Floats) -> Floats:
        return self._answers[1]((numbers + 0.0).tobytes())

    def _ask_value(self, numbers: Floats) -> float:
        arguments = self._arguments(numbers)
        try:
            result = self._both(arguments, 0, None)[0] if self._both else self._function(*arguments)
        except (ArithmeticError, ValueError):  # outside its domain, where the tape's log gives NaN
            return np.nan
        except (TypeError, LookupError):
            if all(isinstance(arguments[p], int) or self._fixed[p] for p in self._integers):
                raise
            return np.nan  # a table by level has nothing between the levels
        return np.nan if isinstance(result, complex) else result

    def _ask_gradient(self, numbers: Floats) -> Floats:
        if not self._both and not self._gradient:
            slopes = [
                0.0 if self._fixed[place] else self._difference_quotient(numbers, index)
                for index, place in enumerate(self._places)
            ]
            return np.nan_to_num(slopes)
        arguments, fixed = self._arguments(numbers), self._fixed.copy()
        partials = (
            self._both(arguments, 1, fixed)[1] if self._both else self._gradient(arguments, fixed)
        )
        return np.array([0 if fixed[place] else partials[place] for place in self._places], float)

    def _difference_quotient(self, numbers: Floats, index: int) -> float:
        step = np.zeros(len(numbers))
        step[index] = _DIFFERENCE_STEP * (abs(numbers[index]) or 1.0)
        return (self.value(numbers + step) - self.value(numbers - step)) / (2 * step[index])

    def _arguments(self, numbers: Floats) -> list[Any]:
        arguments = list(self._template)
        for place, number in zip(self._places, numbers.tolist(), strict=True):
            arguments[place] = number
        for place in self._integers:
            if arguments[place].is_integer():
                arguments[place] = int(arguments[place])
        return arguments
