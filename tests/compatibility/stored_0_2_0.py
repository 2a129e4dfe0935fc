"""The objects in ``pickles_0_2_0/``, which release 0.2.0 (commit 67bcea8) wrote.

To add one, run ``python -c "from compatibility import stored_0_2_0 as s; s.write()"`` in
``tests/``, with that release first on the path. The pickles refer to the functions here by name.
"""

import pathlib
from datetime import timedelta

import pandas as pd
import pyomo.environ as pyo
from compatibility import stored
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_tvint import ModelError, TVControl, check_optimality, compare, minimize

FOLDER = pathlib.Path(__file__).with_name("pickles_0_2_0")
HOURS = pd.date_range("2026-03-29", periods=8, freq="h", tz="Europe/Berlin")
LOAD = [20, 22, 40, 70, 85, 58, 66, 28]
UNITS = pd.DataFrame(
    {"size": [60, 30], "fuel": [20, 45], "start": [400, 50], "up": pd.to_timedelta(["3h", "1h"])},
    index=["steam", "turbine"],
)


def dispatch():
    """Timestamps, tables by member and continuous decisions."""
    m = pyo.ConcreteModel()
    m.unit = TVControl(
        UNITS.index,
        time=HOURS,
        levels=[0, 1],
        previous={"steam": 1, "turbine": 0},
        held_for=timedelta(hours=1),
        switch_cost={(0, 1): UNITS["start"]},
        min_dwell={1: UNITS["up"]},
    )
    m.power = pyo.Var(UNITS.index, HOURS, within=pyo.NonNegativeReals)
    m.capacity, m.supply = pyo.ConstraintList(), pyo.ConstraintList()
    for name, t in m.power:
        m.capacity.add(m.power[name, t] <= UNITS.at[name, "size"] * m.unit[name].u[t])
    for t, load in zip(HOURS, LOAD, strict=True):
        m.supply.add(sum(m.power[:, t]) == load)
    fuel = sum(UNITS.at[name, "fuel"] * m.power[name, t] for name, t in m.power)
    m.cost = pyo.Objective(expr=fuel + sum(m.unit[:].penalty))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def windows():
    return stored.scalar(
        max_dwell={2: 2}, max_switches=2, switch_window=4, switch_cost={(0, 2): 0.4}, previous=0
    )


def shifted():
    """It has moved on without knowing when its level began."""
    m = stored.scalar(previous=0, max_dwell=3, min_dwell=2)
    m.c.set_trajectory([0, 0, 1, 1, 1, 2, 2, 2])
    m.c.shift(1)
    return m


def shared_table():
    """Every member takes the whole table, which could pass for one by member."""
    m = pyo.ConcreteModel()
    m.start = pyo.Param(initialize=0.2, mutable=True)
    m.c = TVControl(
        [0, 1], time=range(8), levels=[0, 1], min_dwell={0: 1, 1: 3}, switch_cost={(0, 1): m.start}
    )
    misfit = sum((m.c[0].u[t] + m.c[1].u[t] - stored.DEMAND[t]) ** 2 for t in range(8))
    m.cost = pyo.Objective(expr=misfit + sum(m.c[:].penalty))
    return m


def nonlinear_decisions():
    m = stored.periods(levels=[0, 1])
    m.speed = pyo.Var(m.t, bounds=(1, 2), initialize=1.5)
    misfit = sum((m.speed[t] * m.c.u[t] - stored.DEMAND[t]) ** 2 for t in m.t)
    m.cost = pyo.Objective(expr=misfit + 0.01 * sum(v**2 for v in m.speed.values()) + m.c.penalty)
    return m


def abstract():
    m = pyo.AbstractModel()
    m.t = pyo.RangeSet(0, 7)
    m.c = TVControl(time=m.t, levels=[0, 1, 2], beta=0.3, max_dwell=2, switch_cost={(0, 2): 0.1})
    m.cost = pyo.Objective(rule=stored.abstract_cost)
    return m


def overloaded():
    m = dispatch()
    m.supply[5].set_value(sum(m.power[:, HOURS[4]]) == 95)
    return m


MODELS = stored.MODELS | {
    f.__name__: f for f in (dispatch, windows, shifted, shared_table, nonlinear_decisions)
}


def objects():
    older, newer = pyo.SolverFactory("tvint_tr"), SolverFactory("tvint_tr")
    options = {"rel_gap": 1e-3, "relax": False, "threads": 1, "time_limit": timedelta(minutes=5)}
    solvers = [pyo.SolverFactory("tvint_pg", options=options), SolverFactory("tvint_tr")]
    solvers[1].config.rel_gap = 1e-3
    poor = stored.continuous()
    poor.c.set_trajectory([0, 1, 0, 0, 0, 0, 1, 1])
    return {
        "unsolved": {name: build() for name, build in MODELS.items()},
        "solved": {name: stored.solved(build) for name, build in MODELS.items()},
        "abstract": abstract(),
        "mip": pyo.TransformationFactory("tvint.mip").create_using(dispatch()),
        "older_results": stored.with_results(older, dispatch),
        "older_unloaded": stored.with_results(older, dispatch, load_solutions=False),
        "older_infeasible": stored.with_results(older, overloaded),
        "newer_results": stored.with_results(newer, dispatch, load_solutions=False, **options),
        "minimize": minimize(stored.misfit, [0] * 8, [0, 1, 2], 0.3, time=HOURS),
        "compare": compare(stored.scalar()),
        "optimality": check_optimality(poor),
        "solvers": solvers,
        "error": ModelError("refused"),
    }


def write():
    stored.write(objects(), FOLDER)


def load(name):
    return stored.load(name, FOLDER)
