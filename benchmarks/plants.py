"""The plant models with default options, judged by Pyomo's own evaluation."""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import pyomo.environ as pyo

from pyomo_tvint.methods.method import BaseMethod
from pyomo_tvint.solvers.options import Options

from . import models
from .measuring import rounded, table, timed

TOLERANCE = 1.01e-6  # the solver's default, and a margin for rounding
_BY_HIGHS = "branch and bound", "neighbourhood"
_QUICK_SIZES = {"chp": 12, "tank_valve": 4}


class Solve(NamedTuple):
    """`value` is None without a feasible schedule, and `gap` without a proof.

    `methods` names those that were called.
    """

    status: str
    sense: int
    value: float | None
    gap: float | None
    seconds: float
    history: list
    methods: list[str]

    def excess(self, value, reference):
        """How much worse `value` is, as a share: inf for none, -inf if only it exists."""
        if value is None:
            return 0.0 if reference is None else math.inf
        return -math.inf if reference is None else self.sense * (value - reference) / abs(reference)

    def before_branching(self):
        """The best feasible J before HiGHS first improved on it."""
        own = list(itertools.takewhile(lambda step: step.move not in _BY_HIGHS, self.history))
        if len(own) == len(self.history):
            return self.value
        feasible = (step.J for step in own if step.violation <= TOLERANCE)
        return min(feasible, key=lambda value: self.sense * value, default=None)


def objective_of(model):
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return objective


def violation(model):
    """The worst violation of a constraint, an SOS, a bound or an integrality condition."""
    misses = [0.0]
    for row in model.component_data_objects(pyo.Constraint, active=True):
        body = pyo.value(row.body, exception=False)
        if body is None or not math.isfinite(body):
            return math.inf
        misses.append(_outside(body, row.lb, row.ub))
    for variable in model.component_data_objects(pyo.Var):
        if (value := variable.value) is not None:
            misses.append(_outside(value, *variable.bounds))
            misses.append(abs(value - round(value)) if variable.is_integer() else 0)
    for row in model.component_data_objects(pyo.SOSConstraint, active=True):
        sizes = [abs(x.value) for x, _ in sorted(row.get_items(), key=lambda item: item[1])]
        misses.append(sum(sizes) - max(sum(sizes[i : i + row.level]) for i in range(len(sizes))))
    return max(misses)


def _outside(value, low, high):
    return max(0 if low is None else low - value, 0 if high is None else value - high)


def _names(kind=BaseMethod):
    for method in kind.__subclasses__():
        yield from [method.name] if hasattr(method, "name") else []
        yield from _names(method)


def solver_with(only=None, without=(), solver=None, **settings):
    """A solver that calls `only` the methods of these names, or all but those `without`."""
    chosen = frozenset(only or ["recursion", *_names()]) - set(without)

    class Chosen(Options):
        def settings(self, method):
            usual = super().settings(method)
            recursion = usual.recursion and "recursion" in chosen
            return replace(usual, methods=chosen, recursion=recursion, **settings)

    solver = solver or pyo.SolverFactory("tvint_tr")
    vars(solver)["config"] = Chosen()  # the older interface would copy only the values
    return solver


def solve(model, without=None, **options):
    """Solve `model`, leaving out the method with the name `without`."""
    solver = solver_with(without=[without])
    seconds, results = timed(lambda: solver.solve(model, **options))
    objective, info = objective_of(model), results.extra_info
    value = pyo.value(objective) if violation(model) <= TOLERANCE else None
    status = str(results.solver.termination_condition)
    called = [record.name for record in info.methods if record.calls]
    return Solve(status, int(objective.sense), value, info.gap, seconds, info.history, called)


@functools.cache
def warm_up():
    """Load the libraries and the compiled kernels, which a process does once."""
    for name, size in ("chp", 48), ("van_depot", 4), ("tank_valve", 4), ("electric_car", 400):
        solve(models.load(name).build(size))


@functools.cache
def default_solve(name, quick):
    """Several parts need it, and it is run once."""
    if not quick:
        warm_up()
    return solve(build(name, quick))


def build(name, quick):
    case = models.load(name)
    return case.build(_QUICK_SIZES[name]) if quick and name in _QUICK_SIZES else case.build()


def best_known(name, quick):
    """None for a model that a quick run shrinks."""
    return None if quick and name in _QUICK_SIZES else models.load(name).BEST


def chosen(arguments, names, quick):
    """Those of `names` that were asked for; by default all, or the one for a quick run."""
    if arguments.models:
        return [name for name in names if name in arguments.models]
    return [quick] if arguments.quick else list(names)


def shown(value):
    return "none" if value is None else f"{value:.7g}"


def shown_gap(gap):
    return "-" if gap is None else f"{gap:.2%}"


def shown_excess(run, value, reference):
    if value is None or reference is None:
        return "infeasible" if value is None else "-"
    return f"{round(run.excess(value, reference), 4) + 0:+.2%}"


def _row(name, quick):
    run, best = default_solve(name, quick), best_known(name, quick)
    return (
        name,
        run.status,
        "no" if run.value is None else "yes",
        shown(run.value),
        shown_excess(run, run.value, best),
        shown_excess(run, run.before_branching(), best),
        shown_gap(run.gap),
        rounded(run.seconds),
    )


def plants(arguments):
    header = ["model", "status", "feasible", "J", "excess over the best known"]
    table(
        "Plant models with the default options",
        [*header, "before branch and bound", "proved gap", "time (s)"],
        (_row(name, arguments.quick) for name in chosen(arguments, models.NAMES, "chp")),
    )
