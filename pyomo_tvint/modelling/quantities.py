"""Single values as users write them. Each is understood or refused by name, and never coerced."""

import datetime
import math
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from ..problem.control import Seconds
from .misread import describe_text


def number(given: Any, what: str, any_units: bool = False) -> float:
    """A plain number. True and False pass, since they are the levels of an on/off control."""
    if not any_units and units_of(given) is not None:
        advice = "a pure number; strip the units with pyo.value(pyo.units.convert(...))"
        given = _converted(given, pyo.units.dimensionless, f"{what} must be {advice}")
    value = _value(given)
    if isinstance(value, str):
        raise ValueError(f"{what} must be a number, not {describe_text(value)}")
    is_real = isinstance(value, numbers.Real | Decimal | np.bool_)
    if not is_real or isinstance(value, np.timedelta64):  # which NumPy counts as an integer
        raise ValueError(f"{what} must be a number or a Param that has a value, not {given}.")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{what} is too large for a float.") from None


def amount(given: Any, what: str, finite: bool = True, any_units: bool = False) -> float:
    """A number that is at least 0."""
    if isinstance(_value(given), bool | np.bool_):
        raise ValueError(f"{what} must be a number, not {given}. Leave it out to do without it.")
    return _in_range(number(given, what, any_units), what, finite)


def duration(given: Any, what: str, finite: bool = True) -> float:
    """A number in the units of the time set; or `Seconds`, for a timedelta or a time with units."""
    value = _value(given)
    if type(value).__name__ == "NaTType":
        raise ValueError(f"{what} is NaT, as an empty cell reads. Fill it in, or drop the entry.")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return Seconds(_in_range(seconds(value, what), f"{what}, in seconds,", finite))
    expected = f"{what} must be a number, a Param or a timedelta such as pd.Timedelta('3h'), not"
    if isinstance(value, str) and not any(mark.isalpha() or mark == ":" for mark in value):
        raise ValueError(f"{expected} {describe_text(value)}")
    if isinstance(value, str | datetime.time):  # a spreadsheet's 04:00 arrives as a time of day
        raise ValueError(
            f"{expected} {'the text ' * isinstance(value, str)}{value!r}. Convert its column with "
            "pd.to_timedelta(column.astype(str))."
        )
    if hasattr(value, "freqstr"):  # pandas's offsets have one
        raise ValueError(f"{expected} {value!r}.")
    units = units_of(given)
    if units is not None and not units._get_pint_unit().dimensionless:
        given = _converted(given, pyo.units.s, f"{what} must be a time")
        return Seconds(_in_range(pyo.value(given), what, finite))
    return amount(given, what, finite)


def seconds(span: Any, what: str) -> float:
    """The length of a timedelta of Python, NumPy or pandas."""
    if hasattr(span, "to_timedelta64"):  # keeps the nanoseconds
        span = span.to_timedelta64()
    if isinstance(span, datetime.timedelta):
        return span.total_seconds()
    if np.datetime_data(span.dtype)[0] in ("Y", "M", "generic"):
        raise ValueError(
            f"{what} is {span!r}, which has no fixed length. Give it in days or hours."
        )
    return float(span / np.timedelta64(1, "s"))


def units_of(given: Any) -> Any:
    """The `pyo.units` of a value, or None. A model without units never loads their library."""
    return pyo.units.get_units(given) if _has_units(given) else None


def is_pyomo(given: Any) -> bool:
    return hasattr(given, "is_expression_type")


def _has_units(given: Any) -> bool:
    if not is_pyomo(given):
        return False
    if given.is_expression_type():
        return any(map(_has_units, given.args))
    return hasattr(given, "_pint_unit") or getattr(given, "get_units", lambda: None)() is not None


def _converted(given: Any, units: Any, complaint: str) -> Any:
    try:
        return pyo.units.convert(given, units)
    except UnitsError:
        raise ValueError(f"{complaint}, but it has the units {units_of(given)}.") from None


def _value(given: Any) -> Any:
    """What a Param, an expression of Params or a 0-d array holds. None if it is not constant."""
    if not is_pyomo(given):
        return given[()] if isinstance(given, np.ndarray) and given.ndim == 0 else given
    try:
        return None if given.is_potentially_variable() else given(exception=False)
    except (TypeError, ValueError, AttributeError, ArithmeticError):
        return None


def _in_range(value: float, what: str, finite: bool) -> float:
    if not value >= 0 or (finite and value == math.inf):
        cause = " An empty cell reads as NaN: fill it in, or drop the entry." * math.isnan(value)
        raise ValueError(f"{what} must be {'finite and ' * finite}at least 0, not {value}.{cause}")
    return value
