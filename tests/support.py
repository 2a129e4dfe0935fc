"""Small models, and truths that owe nothing to the package."""

import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_tvint import TVControl
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.runtime import compiled, signatures
from pyomo_tvint.solvers.options import Options

PLAIN = {"refine": False, "polish": False}
SCHEMES = ["FORWARD", "BACKWARD", "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"]


def solve(model, solver="tvint_tr", **options):
    return pyo.SolverFactory(solver).solve(model, options=options)


def solved(model, solver="tvint_tr", **options):
    """The objective after a solve that Pyomo's own evaluation confirms."""
    results = solve(model, solver, **options)
    pyo.assert_optimal_termination(results)
    assert worst_violation(model) <= max(1e-8, options.get("equality_tolerance", 0))
    value = pyo.value(objective_of(model))
    assert math.isclose(value, results.extra_info.J, rel_tol=1e-9, abs_tol=1e-12)
    return value


def run_python(*arguments, cwd=None, **variables):
    """The output of another Python process, which must succeed."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | variables
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def termination(results):
    return results.solver.termination_condition.name


def objective_of(model):
    return next(model.component_data_objects(pyo.Objective, active=True))


def worst_violation(model):
    amounts = [0.0]
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        amounts.append(outside(pyo.value(body), lower, upper))
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None:
            amounts.append(outside(variable.value, *variable.bounds))
    return np.max(amounts)


def outside(value, lower, upper):
    return max(0 if lower is None else lower - value, 0 if upper is None else value - upper)


def snapshot(model):
    variables = model.component_data_objects(pyo.Var)
    components = [(c.name, c.active) for c in model.component_objects()]
    return components, [(v.name, v.value, v.fixed, v.bounds) for v in variables]


def reduced(model):
    """F and its gradient as functions of the cell values, which may be fractional."""
    instance = Instance(model, Options().tolerances())
    simulator = instance.simulator(0, instance.start)
    return (lambda values: simulator.evaluate(values[None])[0][0]), simulator.gradient


def assert_gradient_matches(model, values, tolerance=2e-6):
    function, gradient = reduced(model)
    steps = 1e-5 * np.eye(values.size).reshape(-1, *values.shape)
    differences = np.array([function(values + s) - function(values - s) for s in steps]) / 2e-5
    assert np.abs(differences).max() > 0
    error = np.abs(gradient(values).ravel() - differences).max()
    assert error <= tolerance * np.abs(differences).max() + 1e-10 * abs(function(values))


def global_optimum(model):
    """By HiGHS on the whole model; None if it is infeasible."""
    full_milp = pyo.TransformationFactory("tvint.mip").create_using(model)
    solver = pyo.SolverFactory("highs")
    # With its presolve, HiGHS 1.16 misses the optimum of some models with dwell times.
    options = {"mip_rel_gap": 0, "mip_abs_gap": 0, "presolve": "off"}
    results = solver.solve(full_milp, load_solutions=False, options=options)
    if not pyo.check_optimal_termination(results):
        assert "nfeasible" in termination(results)
        return None
    full_milp.solutions.load_from(results)
    return pyo.value(objective_of(full_milp))


def variation(schedule, norm=1, previous=None):
    rows = np.array(([] if previous is None else [previous]) + list(schedule), float)
    return np.linalg.norm(np.diff(rows.reshape(len(rows), -1), axis=0), norm, axis=1).sum()


def obeys(
    schedule, widths, previous=None, held_for=None, min_dwell=None, max_switches=None, forbidden=()
):
    """The operating rules, from their wording."""
    runs = [] if previous is None else [[previous, math.inf if held_for is None else held_for]]
    for level, width in zip(schedule, widths, strict=True):
        if not runs or runs[-1][0] != level:
            runs.append([level, 0.0])
        runs[-1][1] += width
    for (level, length), (following, _) in itertools.pairwise(runs):
        dwell = min_dwell.get(level, 0) if isinstance(min_dwell, dict) else min_dwell or 0
        if length < dwell - 1e-9 or (level, following) in forbidden:
            return False
    return max_switches is None or len(runs) - 1 <= max_switches


def discretize(model, scheme, cells):
    if scheme.startswith("LAGRANGE"):
        name, extra = "dae.collocation", {"ncp": 3}
    else:
        name, extra = "dae.finite_difference", {}
    transformation = pyo.TransformationFactory(name)
    transformation.apply_to(model, wrt=model.t, nfe=cells, scheme=scheme, **extra)
    return transformation


def tracking(scheme="BACKWARD", cells=12, skip=None, points=(0, 3), **control):
    """A nonlinear ODE that should follow a wave. With `scheme` None it stays undiscretized."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=points)
    m.c = TVControl(**{"time": m.t, "levels": [-1, 0, 2], "beta": 0.01} | control)
    m.gain = pyo.Param(initialize=1.5, mutable=True)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0.2)

    @m.Constraint(m.t)
    def ode(m, t):
        if t == skip:
            return pyo.Constraint.Skip
        return m.dx[t] == -m.x[t] - 0.3 * m.x[t] ** 3 + m.gain * m.c.u[t]

    m.misfit = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t] - math.sin(2 * t)) ** 2)
    m.cost = pyo.Objective(expr=m.misfit + m.c.penalty)
    if scheme:
        discretize(m, scheme, cells)
    return m


def priced(slopes, points=None, **control):
    """A linear cost on a scalar or vector control, on periods or between `points`."""
    slopes = np.asarray(slopes, float)
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(len(slopes)) if points is None else ContinuousSet(initialize=points)
    m.c = TVControl(time=m.t, **control)
    cells = [
        v
        for t in list(m.t)[: len(slopes)]
        for v in (m.c.u[t, ...] if slopes.ndim > 1 else [m.c.u[t]])
    ]
    linear = sum(slope * v for slope, v in zip(slopes.ravel().tolist(), cells, strict=True))
    m.cost = pyo.Objective(expr=linear + m.c.penalty)
    return m


def called_kernels():
    """The lines of signatures.txt that this process has needed so far."""
    own = (call for call in compiled.called if call[0].__module__.startswith("pyomo_tvint."))
    return {signatures.line_of(*call) for call in own}
