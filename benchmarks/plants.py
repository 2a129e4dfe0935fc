"""The plant models with default options, judged by Pyomo's own evaluation."""

import functools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import pyomo.environ as pyo

from pyomo_tvint.methods.method import BaseMethod
from pyomo_tvint.solvers.options import Options

from . import models
from .measuring import rounded, table, timed

TOLERANCE = 1.01e-6  # the solver's default, and a margin for rounding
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


def side_by_side():
    """Two processes. Effort is counted in work, so their solves end where they would alone."""
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def _value_with_seed(name, quick, seed):
    return solve(build(name, quick), seed=seed, threads=1).value


def _rows(names, seeds, quick):
    """The time is that of the first seed, which has the machine to itself.

    A dagger marks a reference value that this solver has found and nothing has confirmed.
    """
    runs = [default_solve(name, quick) for name in names]
    with side_by_side() as pool:
        mapping, others = map if quick else pool.map, range(1, seeds)
        pending = [mapping(functools.partial(_value_with_seed, n, quick), others) for n in names]
        for name, run, values in zip(names, runs, pending, strict=True):
            best = best_known(name, quick)
            excess = ", ".join(shown_excess(run, value, best) for value in [run.value, *values])
            feasible = [step for step in run.history if step.violation <= TOLERANCE]
            source = min(feasible, key=lambda step: run.sense * step.J).move if feasible else "-"
            label = name + "†" * models.load(name).ORIGIN.startswith("BEST: tvint_tr")
            yield label, shown(run.value), excess, shown_gap(run.gap), source, rounded(run.seconds)


def plants(arguments):
    header = ["model", "J", "excess over the reference, by seed", "proved gap", "found by"]
    asked = chosen(arguments, models.NAMES, "chp")
    for title, group in ("tuned on", models.TUNED_ON), ("only reported", models.REPORTED_ONLY):
        if names := [name for name in asked if name in group]:
            rows = _rows(names, arguments.seeds, arguments.quick)
            table(f"Plant models that are {title}", [*header, "time (s)"], rows)
