"""Whole linear plants: the recursion against HiGHS. Our times include reading the model."""

import itertools
import math
import tempfile
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from . import models, small_plants
from .measuring import rounded, table, timed
from .processes import measured

PEER_GAP, PEER_SECONDS = 1e-4, 60
# Its presolve rule 16 can cut off the optimum of a model with least runs.
HIGHS_OPTIONS = {"presolve_rule_off": 1 << 16, "mip_rel_gap": PEER_GAP, "threads": 1}
_WEEKS = "chp", "electrolyser", "cold_store_cycle", "mill"


def ours(model):
    seconds, results = timed(lambda: pyo.SolverFactory("tvint_tr").solve(model))
    return seconds, results.extra_info.J, results.extra_info.gap


def highs_alone(model, limit):
    """The seconds for HiGHS's own run, or inf if it does not prove the gap; and the gap."""
    solver = highspy.Highs()
    for name, value in {"output_flag": False, "time_limit": float(limit), **HIGHS_OPTIONS}.items():
        solver.setOptionValue(name, value)
    with tempfile.TemporaryDirectory() as folder:
        model.write(path := str(Path(folder, "model.lp")))
        solver.readModel(path)
    seconds, _ = timed(solver.run)
    is_proved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return seconds if is_proved else math.inf, solver.getInfo().mip_gap


def with_usual_rows(model):
    """A model's one block as people write it by hand: rises and falls, and turn-on inequalities."""
    (block,) = (b for b in model.block_data_objects() if hasattr(b, "min_dwell"))
    times, levels = list(block.time), np.array(block.levels).reshape(len(block.levels), -1)
    cells, parts = range(len(times)), range(levels.shape[1])
    u = [[block.u[t, k] if len(parts) > 1 else block.u[t] for k in parts] for t in times]
    before = [u[0] if block.previous is None else np.ravel(block.previous).tolist(), *u]
    model.rise, model.fall = (pyo.Var(cells, parts, bounds=(0, np.ptp(levels))) for _ in range(2))
    model.usual = rows = pyo.ConstraintList()
    dwell = block.min_dwell if isinstance(block.min_dwell, dict) else [block.min_dwell] * 2

    def distance(values, level):
        return sum(
            1 - value if wanted else value for value, wanted in zip(values, level, strict=True)
        )

    for t in cells:
        for k in parts:
            rows.add(u[t][k] - before[t][k] == model.rise[t, k] - model.fall[t, k])
        for level, changes in enumerate((model.fall, model.rise) if block.min_dwell else ()):
            recent = sum(changes[s, 0] for s in cells[max(0, t - dwell[level] + 1) : t + 1])
            rows.add(recent <= distance(u[t], [1 - level]))
        for level in itertools.product((0, 1), repeat=len(parts)) if len(parts) > 1 else ():
            if level not in block.levels:
                rows.add(distance(u[t], level) >= 1)
        for source, target in block.forbidden or ():
            rows.add(distance(before[t], source) + distance(u[t], target) >= 1)
    block.admissible.deactivate()
    penalty = block.beta * (sum(model.rise.values()) + sum(model.fall.values()))
    model.cost.expr = replace_expressions(model.cost.expr, {id(block.penalty): penalty})
    return model


def _against(seconds, theirs, gap, limit):
    if theirs < math.inf:
        return rounded(theirs), rounded(theirs / seconds)
    return f"over {limit}, gap {gap:.2%}", f"over {rounded(limit / seconds)}"


def _week_row(name, limit):
    build = models.load(name).build
    seconds, value, gap = min(ours(build()) for _ in range(2))
    forms = pyo.TransformationFactory("tvint.mip").create_using(build()), with_usual_rows(build())
    first = highs_alone(forms[0], limit)
    best = min(first, highs_alone(forms[1], min(limit, first[0])))
    return name, f"{value:.9g}", f"{gap:.0e}", rounded(seconds), *_against(seconds, *best, limit)


def _long_plant(name, *size):
    ours(models.load("chp").build(24))
    model = models.load(name).build(*size)
    return lambda: ours(model)


def _long_row(name, size, quick):
    run = measured(_long_plant, name, *size, fresh=not quick)
    seconds, value, gap = run.result
    hours = size[0] if size else 8760
    return name, hours, f"{value:.9g}", f"{gap:.0e}", rounded(seconds), f"{run.growth:.0f}"


def _receding_row(hours, steps):
    """Both models get the same data in each step, and are solved again with the same solver."""
    time, noise = np.arange(hours + steps), np.random.default_rng(1).normal(size=(2, hours + steps))
    price = 78 - 18 * np.cos(np.pi * time / 12) - 20 * np.cos(np.pi * (time - 1) / 6) + 7 * noise[0]
    demand = 2.6 + 0.9 * np.cos(np.pi * (time - 7) / 12) + 0.12 * noise[1]
    block, by_hand = (small_plants.heating(hours, by_hand) for by_hand in (False, True))
    solvers = pyo.SolverFactory("tvint_tr"), pyo.SolverFactory("highs")
    seconds, optimal = [], 0
    for step in range(steps + 1):
        for model in (block, by_hand):
            model.price.store_values(dict(enumerate(price[step : step + hours].tolist())))
            model.demand.store_values(dict(enumerate(demand[step : step + hours].tolist())))
        unit = block.unit
        left = unit.min_dwell[unit.previous] - (
            math.inf if unit.held_for is None else unit.held_for
        )
        by_hand.was_on = unit.previous
        for t, on in by_hand.on.items():
            on.bounds = (unit.previous,) * 2 if t < left else (0, 1)
        own, results = timed(lambda: solvers[0].solve(block))
        theirs, _ = timed(lambda: solvers[1].solve(by_hand, options=HIGHS_OPTIONS))
        if step:  # the first reads the model
            seconds.append((own, theirs))
            excess = results.extra_info.J / pyo.value(by_hand.cost) - 1
            optimal += results.extra_info.gap <= 1e-6 and -1.1 * PEER_GAP <= excess <= 1e-7
        block.first = by_hand.first = block.store[0].value
        unit.shift()
    own, theirs = 1e3 * np.mean(seconds, axis=0)
    return hours, f"{optimal} of {steps}", rounded(own), rounded(theirs), rounded(theirs / own)


def _household_row(build):
    seconds, value, gap = min(ours(build(False)) for _ in range(5))

    def highs():
        model = build(True)
        return timed(lambda: pyo.SolverFactory("highs").solve(model, options=HIGHS_OPTIONS))[0]

    theirs = min(highs() for _ in range(5))
    times = rounded(1e3 * seconds), rounded(1e3 * theirs), rounded(theirs / seconds)
    return build.__name__, f"{value:.6g}", f"{gap:.0e}", *times


def recursion(arguments):
    quick, limit = arguments.quick, 0.2 if arguments.quick else PEER_SECONDS
    table(
        f"Weeks: HiGHS is to prove {PEER_GAP:g}, on the better of two formulations",
        ["model", "J", "proved gap", "ours (s)", "HiGHS (s)", "ratio"],
        (_week_row(name, limit) for name in _WEEKS[: 1 if quick else None]),
    )
    long = [("chp", [24])] if quick else [("chp", [876]), ("chp", [8760]), ("cold_store_year", [])]
    table(
        "Long horizons",
        ["model", "hours", "J", "proved gap", "time (s)", "MB of the solve"],
        (_long_row(name, size, quick) for name, size in long),
    )
    table(
        "The tutorial's plant in a receding horizon: each step, both through Pyomo",
        ["hours", "optimal", "ours (ms)", "HiGHS (ms)", "ratio"],
        (_receding_row(hours, 2 if quick else 48) for hours in (24, 48)),
    )
    table(
        "Households, both through Pyomo",
        ["model", "J", "proved gap", "ours (ms)", "HiGHS (ms)", "ratio"],
        map(_household_row, [small_plants.boiler, small_plants.wallbox][: 1 if quick else None]),
    )
