"""The objects in ``pickles/``, which release 0.1.0 (commit f874c61) wrote.

To add one, run ``python -c "from compatibility import stored; stored.write()"`` in ``tests/``, with
that release first on the path. The pickles refer to the functions here by name.
"""

import lzma
import math
import pathlib
import pickle
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.version import version_info

from pyomo_tvint import ModelError, TVControl, check_optimality, compare, minimize

FOLDER = pathlib.Path(__file__).with_name("pickles")
DEMAND = np.array([0.1, 1.9, 2.2, 0.8, 1.7, 2.0, 0.2, 0.1])


def misfit(u):
    return ((u - DEMAND) ** 2).sum(), 2 * (u - DEMAND)


def periods(**keywords):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 7)
    m.beta = pyo.Param(initialize=0.3, mutable=True)
    m.c = TVControl(time=m.t, beta=m.beta, **{"levels": [0, 1, 2]} | keywords)
    return m


def scalar(**rules):
    m = periods(**rules)
    m.cost = pyo.Objective(expr=sum((m.c.u[t] - DEMAND[t]) ** 2 for t in m.t) + m.c.penalty)
    return m


def rules():
    return scalar(previous=1, held_for=1, min_dwell={1: 2}, max_switches=3, forbidden=[(2, 0)])


def functional():
    m = periods()
    m.cost = pyo.Objective(expr=m.c.functional(misfit) + m.c.penalty)
    return m


def vector():
    m = periods(levels=[(0, 0), (1, 0), (1, 1)], norm=math.inf)
    supply = [m.c.u[t, 0] + m.c.u[t, 1] for t in m.t]
    m.cost = pyo.Objective(expr=sum((supply[t] - DEMAND[t]) ** 2 for t in m.t) + m.c.penalty)
    return m


def dwell_of(m, unit):
    return 2 if unit == "a" else 1


def indexed():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 7)
    m.c = TVControl(
        ["a", "b"], time=m.t, levels=[0, 1], beta={"a": 0.1, "b": 0.3}, min_dwell=dwell_of
    )
    shortfall = sum((m.c["a"].u[t] + m.c["b"].u[t] - DEMAND[t]) ** 2 for t in m.t)
    m.cost = pyo.Objective(expr=shortfall + m.c["a"].penalty + m.c["b"].penalty)
    return m


def linear():
    m = periods(min_dwell=2)
    m.enough = pyo.Constraint(expr=sum(m.c.u[:]) >= 7)
    m.cost = pyo.Objective(expr=sum(DEMAND[t] * m.c.u[t] for t in m.t) + m.c.penalty)
    return m


def mixing(m, t):
    return m.x[t] == m.c.u[t] + t / 8


def continuous():
    """It has no DerivativeVar or Integral, because Pyomo cannot pickle those."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 4))
    m.c = TVControl(time=m.t, levels=[0, 1], beta=0.01)
    m.x = pyo.Var(m.t, initialize=0.0)
    m.mixing = pyo.Constraint(m.t, rule=mixing)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)
    m.cost = pyo.Objective(expr=sum((m.x[t] - 0.7) ** 2 for t in m.t) + m.c.penalty)
    return m


def abstract_cost(m):
    return sum((m.c.u[t] - DEMAND[t]) ** 2 for t in m.t) + m.c.penalty


def abstract():
    m = pyo.AbstractModel()
    m.t = pyo.RangeSet(0, 7)
    m.c = TVControl(time=m.t, levels=[0, 1, 2], beta=0.3)
    m.cost = pyo.Objective(rule=abstract_cost)
    return m


MODELS = {f.__name__: f for f in (scalar, rules, functional, vector, indexed, linear, continuous)}


def solved(build):
    m = build()
    pyo.SolverFactory("tvint_tr").solve(m)
    return m


def infeasible():
    m = linear()
    m.too_much = pyo.Constraint(expr=sum(m.c.u[:]) >= 17)
    return m


def with_results(solver, build, **keywords):
    m = build()
    return m, solver.solve(m, **keywords)


def objects():
    older, newer = pyo.SolverFactory("tvint_tr"), SolverFactory("tvint_tr")
    solvers = [pyo.SolverFactory("tvint_pg", options={"starts": 2}), SolverFactory("tvint_tr")]
    poor = continuous()
    poor.c.set_trajectory([0, 1, 0, 0, 0, 0, 1, 1])
    return {
        "unsolved": {name: build() for name, build in MODELS.items()},
        "solved": {name: solved(build) for name, build in MODELS.items()},
        "abstract": abstract(),
        "mip": pyo.TransformationFactory("tvint.mip").create_using(linear()),
        "older_results": with_results(older, rules),
        "older_unloaded": with_results(older, rules, load_solutions=False),
        "older_infeasible": with_results(older, infeasible),
        "newer_results": with_results(newer, rules, load_solutions=False, starts=2),
        "minimize": minimize(misfit, [0] * 8, [0, 1, 2], 0.3),
        "compare": compare(scalar()),
        "optimality": check_optimality(poor),
        "solvers": solvers,
        "error": ModelError("refused"),
    }


def write(values=None, folder=FOLDER):
    for name, value in (values or objects()).items():
        for _ in range(100):  # each failure initializes one of Pyomo's lazy options
            with suppress(pickle.PicklingError):
                (folder / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(value)))
                break


def load(name, folder=FOLDER):
    """The pickles hold objects of Pyomo 6.11 and NumPy 2, which older versions cannot read."""
    pytest.importorskip("numpy", "2")
    if version_info < (6, 11):
        pytest.skip("Pyomo is older than the one that wrote the pickles")
    return pickle.loads(lzma.decompress((folder / f"{name}.pickle.xz").read_bytes()))
