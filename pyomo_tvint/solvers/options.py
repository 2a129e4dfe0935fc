"""The solver's options, declared once for both Pyomo interfaces, `minimize` and `compare`."""

import difflib
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.config import SolverConfig

from ..methods.settings import Settings
from ..methods.steps.descent import METHODS
from ..modelling.quantities import amount, duration
from ..reading.data import Tolerances
from ..subproblem import Backend, Limits
from ..subproblem.cross_check import CrossChecked
from ..subproblem.linear import BACKENDS


def _number(value: Any) -> float:
    """Text counts, since the command line has nothing else."""
    return float(value) if isinstance(value, str) else amount(value, "It", finite=False)


def _positive(value: Any) -> float:
    if not _number(value) > 0:
        raise ValueError(f"Expected a positive number, but received {value}")
    return _number(value)


def _non_negative(value: Any) -> float:
    if not 0 <= _number(value) < math.inf:
        raise ValueError(f"Expected a finite number of at least 0, but received {value}")
    return _number(value)


def _seconds(value: Any) -> float:
    return float(duration(float(value) if isinstance(value, str) else value, "It", finite=False))


def _auto_or_bool(value: Any) -> bool | str:
    return value if value == "auto" else Bool(value)


def _integer_from(least: int) -> Callable[[Any], int]:
    return partial(_whole_number, least)


def _whole_number(least: int, value: Any) -> int:
    """Pickled results refer to this function by its name."""
    number = value if type(value) is int else _number(value)
    if not least <= number < math.inf or number != int(number):
        raise ValueError(f"Expected a whole number of at least {least}, but received {value}")
    return int(number)


def _executor(value: Any) -> Any:
    if not callable(getattr(value, "submit", None)):
        raise ValueError("Expected a concurrent.futures executor or a Dask client")
    return value


_OPTIONS: dict[str, tuple[Any, Any, str]] = {
    "subproblem": ("dp", In(list(BACKENDS)), "The back end: 'dp' (Bellman) or 'milp' (HiGHS)."),
    "cross_check": (False, Bool, "Check the DP against HiGHS, and raise if they differ."),
    "radius": (None, _positive, "The initial trust-region radius, an L1 norm over time."),
    "max_iter": (None, _integer_from(0), "The most accepted steps of each start."),
    "refine": (True, Bool, "Solve on merged cells first."),
    "polish": (True, Bool, "Optimize the switching times, and remove and insert segments."),
    "relax": ("auto", _auto_or_bool, "Whether to solve and round the continuous relaxation."),
    "rel_gap": (
        None,
        _non_negative,
        "End a linear or convex model's solve once this gap is proved.",
    ),
    "effort": (1.0, _positive, "Multiplies the work. More never gives a worse J or bound."),
    "starts": (1, _integer_from(1), "The number of starts: the model's own, and random ones."),
    "seed": (0, _integer_from(0), "The seed of every random choice."),
    "executor": (None, _executor, "A concurrent.futures executor or Dask client for the starts."),
    "memory_limit": (Limits().memory / 1e6, _positive, "The most memory for a subproblem, in MB."),
    "feasibility_tolerance": (1e-8, _positive, "How far an inequality or a bound may be off."),
    "equality_tolerance": (
        1e-6,
        _positive,
        "How far a terminal or other surplus equality may be off.",
    ),
}
# What CBC, CPLEX, GLPK, Gurobi, HiGHS and Xpress call them, in lower case.
_OTHER_NAMES = {
    **dict.fromkeys(
        ("mipgap", "mip_rel_gap", "ratiogap", "ratio", "mip_tolerances_mipgap", "miprelstop"),
        "rel_gap",
    ),
    **dict.fromkeys(("timelimit", "tmlim", "sec", "seconds", "maxtime"), "time_limit"),
    "threads": "threads",
}


class Options(SolverConfig):
    """Pyomo's common solver options and those of this package."""

    def __init__(
        self,
        description: str | None = None,
        doc: str | None = None,
        implicit: bool = False,
        implicit_domain: Any = None,
        visibility: int = 0,
    ) -> None:
        super().__init__(description, doc, implicit, implicit_domain, visibility)
        for name, (default, domain, text) in _OPTIONS.items():
            self.declare(name, ConfigValue(default=default, domain=domain, description=text))
        # Pyomo's own domains take NaN and True.
        self.get("time_limit").set_domain(_seconds)
        self.get("threads").set_domain(_integer_from(0))

    def with_values(self, *layers: Mapping[str, Any]) -> "Options":
        """A copy with the `solver_options` applied, and then each of `layers`."""
        options = self()
        for layer in (dict(self.solver_options.items()), *layers):
            for given, value in layer.items():
                name = _OTHER_NAMES.get(str(given).lower(), given)
                if name not in options:
                    close = difflib.get_close_matches(name, list(options), n=1)
                    raise ValueError(
                        f"Unknown option '{name}'."
                        + (f" Did you mean '{close[0]}'?" if close else "")
                        + f" The options are {', '.join(_OPTIONS)}, time_limit, threads and tee."
                    )
                if value is None:
                    options.get(name).set_value(Options().get(name).value())
                else:
                    options[name] = value
        return options

    def settings(self, method: str) -> Settings:
        return Settings(
            method=method,
            backend=self._backend(),
            radius=self.radius,
            max_iter=self.max_iter,
            refine=self.refine,
            polish=self.polish,
            starts=self.starts,
            seed=self.seed,
            memory_limit=self.memory_limit,
            threads=self.threads,
            relax=None if self.relax == "auto" else self.relax,
            rel_gap=self.rel_gap,
            recursion=self.subproblem == "dp",
            cross_check=self.cross_check,
            effort=self.effort,
        )

    def _backend(self) -> Backend:
        lead = BACKENDS[self.subproblem]
        (other,) = (backend for backend in BACKENDS.values() if backend is not lead)
        return partial(CrossChecked, lead, other) if self.cross_check else lead

    def tolerances(self) -> Tolerances:
        return Tolerances(self.feasibility_tolerance, self.equality_tolerance)


def method_named(name: str) -> str:
    """The key in `METHODS` for a solver's name, with or without its prefix."""
    if name.removeprefix("tvint_") not in METHODS:
        raise ValueError(f"method must be 'tvint_tr' or 'tvint_pg', not {name!r}.")
    return name.removeprefix("tvint_")
