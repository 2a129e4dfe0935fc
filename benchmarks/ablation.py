"""What each method earns: the models that are tuned on, with one method left out at a time."""

import logging
from functools import partial

from pyomo_tvint.errors import DivergenceError

from . import models
from .families import small_nonlinear
from .measuring import table
from .plants import build, chosen, default_solve, side_by_side, solve

_NOTABLE = 1e-3  # a smaller change in J is what another random seed would give
_PATIENCE, _LEAST_SECONDS = 3, 10  # a run may take thrice the usual time, or this long


def _without(method, name, quick, seconds):
    """The objective, or None if there is no feasible schedule, and whether time ran out."""
    limit = max(_LEAST_SECONDS, _PATIENCE * seconds)
    logging.disable(logging.WARNING)  # failures are expected here, and the table has them
    try:
        run = solve(build(name, quick), method, threads=1, time_limit=limit)
    except DivergenceError:
        return None, False
    finally:
        logging.disable(logging.NOTSET)
    return run.value, run.status == "maxTimeLimit"


def _change(name, run, value, is_cut_short):
    if value is None or run.value is None:
        amount = "infeasible" if value is None else "feasible"
    else:
        amount = f"{run.excess(value, run.value):+.1%}"
    return f"{name} {amount}" + " (time limit)" * is_cut_short


def _rows(runs, mapping, quick):
    methods = dict.fromkeys(method for run in runs.values() for method in run.methods)
    pending = {}
    for method in methods:
        names = [name for name, run in runs.items() if method in run.methods]
        times = [runs[name].seconds for name in names]
        attempts = mapping(partial(_without, method), names, [quick] * len(names), times)
        pending[method] = zip(names, attempts, strict=True)
    for method, attempts in pending.items():
        worse, better, same = [], [], []
        for name, (value, is_cut_short) in attempts:
            excess = runs[name].excess(value, runs[name].value)
            group = worse if excess > _NOTABLE else better if excess < -_NOTABLE else same
            group.append(_change(name, runs[name], value, is_cut_short))
        yield method, ", ".join(worse) or "-", ", ".join(better) or "-", len(same)


def _small_rows(count):
    """On so few cells other methods matter, and enumeration knows the optimum."""

    def outcome(without):
        problems = map(small_nonlinear, range(count))
        runs = [(solve(model, without), optimum) for model, optimum in problems]
        excess = [run.excess(run.value, optimum) for run, optimum in runs]
        found = f"{sum(each < 1e-9 for each in excess)} of {count}"
        return (without or "-", found, f"{max(excess):.1%}"), [run for run, _ in runs]

    row, runs = outcome(None)
    yield row
    for method in dict.fromkeys(method for run in runs for method in run.methods):
        yield outcome(method)[0]


def ablation(arguments):
    quick, names = arguments.quick, models.NAMES if arguments.models else models.TUNED_ON
    runs = {name: default_solve(name, quick) for name in chosen(arguments, names, "chp")}
    with side_by_side() as pool:
        table(
            f"J with one method left out, where it changes by more than {_NOTABLE:.1%}",
            ["without", "worse", "better", "unchanged"],
            _rows(runs, map if quick else pool.map, quick),
        )
    table(
        "Small nonlinear problems with one method left out",
        ["without", "global optimum found", "largest excess"],
        _small_rows(2 if quick else 64),
    )
