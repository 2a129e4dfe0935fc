"""Bonmin, SCIP, and IPOPT with rounding, on ``tvint.mip`` of a nonlinear plant.

Each function prepares a solve and returns it, so that reformulating and writing the model is not
counted against the peer. The solve returns its objective, or None without a feasible schedule, and
the peer's own word for how it ended.
"""

import contextlib
import importlib.util
import io
import itertools
import math
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, replace_expressions
from pyomo.repn.plugins.nl_writer import NLWriter

from pyomo_tvint import round_relaxed
from pyomo_tvint.modelling.block import controls_of
from pyomo_tvint.modelling.interpolant import Lookup

from .peer_solvers import without_block
from .plants import objective_of, violation
from .processes import measured

_TOLERANCE = 1e-4  # lenient, since these solvers scale their rows
_OVERRUN = 30  # s; Bonmin does not look at the clock in every step
_RULES = "min_dwell", "max_switches", "forbidden"


def _replace(model, substitute):
    """Each node for which `substitute` has another expression."""
    forms = {}

    def note(node):
        if (form := substitute(node)) is not None:
            forms[id(node)] = form

    visitor = StreamBasedExpressionVisitor(enterNode=note)
    for part in list(model.component_data_objects((pyo.Expression, pyo.Constraint, pyo.Objective))):
        forms.clear()
        visitor.walk_expression(part.expr)
        if forms:
            part.set_value(replace_expressions(part.expr, forms, remove_named_expressions=False))


def as_formula(lookup):
    """A linear table as a sum of products of ramps, each of which is written with `abs`."""
    changes, ramps = lookup.table.values, []
    for axis, (x, points) in enumerate(zip(lookup.args, lookup.table.points, strict=True)):
        changes = np.diff(changes, axis=axis, prepend=0)
        pieces = itertools.pairwise(points.tolist())
        ramps.append([1, *(0.5 + (abs(x - a) - abs(x - b)) / (2 * (b - a)) for a, b in pieces)])
    terms = zip(changes.ravel().tolist(), itertools.product(*ramps), strict=True)
    return sum(change * math.prod(factors) for change, factors in terms if change)


def _readable(model, keeps_polylines=True):
    """`tvint.mip` has a form only for linear tables in one dimension."""

    def substitute(node):
        is_linear = type(node) is Lookup and node.table.method == "linear"
        is_wanted = is_linear and not (keeps_polylines and node.table.is_polyline)
        return as_formula(node) if is_wanted else None

    _replace(model, substitute)
    return without_block(model)


def _through_nl(model, read):
    """Call `read` on the model's nl file, and return the variables in the file's order."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w", newline="") as file:
            variables = NLWriter().write(model, file, linear_presolve=False).variables
        read(str(path))
    return variables


def _load(variables, values, rounds=True):
    for variable, value in zip(variables, values, strict=True):
        is_integer = rounds and variable.is_integer()
        variable.set_value(round(value) if is_integer else value, skip_validation=True)


def _judged(model, variables, values):
    if not np.all(np.abs(values) < 1e20):
        return None
    _load(variables, values)
    return pyo.value(objective_of(model)) if violation(model) <= _TOLERANCE else None


def _through_casadi(model, solver, options):
    """The variables, and a function that returns their values and the solver's status."""
    import casadi

    nlp = casadi.NlpBuilder()
    variables = _through_nl(model, nlp.import_nl)
    settings = {"expand": True, "print_time": False, "calc_lam_p": False}
    settings |= {"show_eval_warnings": False, solver: options | {"print_level": 0, "sb": "yes"}}
    if solver == "bonmin":
        settings["discrete"] = [variable.is_integer() for variable in variables]
    problem = {"x": casadi.vertcat(*nlp.x), "f": nlp.f, "g": casadi.vertcat(*nlp.g)}
    run = casadi.nlpsol("run", solver, problem, settings)
    given = {"x0": nlp.x_init, "lbx": nlp.x_lb, "ubx": nlp.x_ub, "lbg": nlp.g_lb, "ubg": nlp.g_ub}

    def solve(start=None, fixed=()):
        arguments = {name: np.array(values) for name, values in given.items()}
        arguments["x0"] = arguments["x0"] if start is None else np.array(start)
        for column, value in fixed:
            arguments["x0"][column] = arguments["lbx"][column] = arguments["ubx"][column] = value
        with contextlib.redirect_stdout(io.StringIO()):  # no option stops Bonmin's first report
            try:
                values = run(**arguments)["x"].nonzeros()
            except RuntimeError:  # Bonmin's own errors
                return [math.nan] * len(variables), "error"
        return values, run.stats()["return_status"].lower().replace("_", " ")

    return variables, solve


def _highest_levels(model):
    """As the start. With a pump that is off, a row such as ``on * head == 0`` has no slope."""
    for block in controls_of(model):
        shape = block.trajectory().shape
        block.set_trajectory(np.broadcast_to(list(block.levels)[-1], shape))
    return model


def _with_second_try(prepare, seconds):
    """`prepare(seconds, again)`. A peer that calls a feasible plant infeasible may try again."""
    first = prepare(seconds, False)

    def solve():
        began, (value, ending) = time.perf_counter(), first()
        left = seconds - (time.perf_counter() - began)
        if value is None and "infeasible" in ending and left > 0:
            value, later = prepare(left, True)()
            ending = f"{ending}; again: {later}"
        return value, ending

    return solve


def bonmin(build, seconds):
    """Its root NLP may end at a local minimum of the violation; it then gets another start."""

    def prepare(seconds, again):
        model = _readable(_highest_levels(build()) if again else build())
        options = {"time_limit": seconds, "bb_log_level": 0, "nlp_log_level": 0}
        variables, run = _through_casadi(model, "bonmin", options)

        def solve():
            values, ending = run()
            return _judged(model, variables, values), ending

        return solve

    return _with_second_try(prepare, seconds)


def _with_named_exponents(model):
    model.exponents, model.exponent_rows = pyo.VarList(), pyo.ConstraintList()

    def substitute(node):
        if getattr(node, "_name", None) != "exp" or not node.is_potentially_variable():
            return None
        exponent = model.exponents.add()
        model.exponent_rows.add(exponent == node.arg(0))
        return pyo.exp(exponent)

    _replace(model, substitute)
    return model


def scip(build, seconds):
    """Its presolve can lose a term such as ``exp(500 - 500 * x)``, and call the plant infeasible.

    Each exponent then gets a variable, which SCIP is told not to eliminate.
    """
    import pyscipopt

    def prepare(seconds, again):
        model, solver = _readable(build()), pyscipopt.Model()
        solver.hideOutput()
        model = _with_named_exponents(model) if again else model
        variables = _through_nl(model, solver.readProblem)
        columns = sorted(solver.getVars(), key=lambda column: column.getIndex())[: len(variables)]
        solver.setParams(dict.fromkeys(["presolving/donotaggr", "presolving/donotmultaggr"], again))
        solver.setParam("limits/time", seconds)

        def solve():
            solver.optimize()
            values = [solver.getVal(c) if solver.getNSols() else math.nan for c in columns]
            return _judged(model, variables, values), solver.getStatus()

        return solve

    return _with_second_try(prepare, seconds)


def _rounded(block):
    """By sum-up rounding; with rules, by combinatorial integral approximation."""
    relaxed, levels = block.trajectory(), np.array(list(block.levels))
    if rules := {name: getattr(block, name) for name in _RULES if getattr(block, name)}:
        state = {"previous": block.previous, "held_for": block.held_for}
        return round_relaxed(relaxed, list(block.levels), **rules, **state)
    schedule, owed = [], 0.0
    for value in relaxed:
        misses = np.reshape(owed + value - levels, (len(levels), -1))
        schedule.append(levels[np.square(misses).sum(axis=1).argmin()])
        owed = owed + value - schedule[-1]
    return np.array(schedule)


def ipopt_with_rounding(build, seconds):
    """The relaxation with its switching costs, a rounding, and the NLP of the decisions."""
    model, original = _readable(build(), keeps_polylines=False), build()
    variables, run = _through_casadi(model, "ipopt", {"max_wall_time": seconds / 2})
    column_of = {id(variable): column for column, variable in enumerate(variables)}
    own = [original.find_component(variable) for variable in variables]

    def solve():
        relaxed, first = run()
        if not np.isfinite(relaxed).all():
            return None, first
        _load(variables, relaxed, rounds=False)
        controls = []
        for block in controls_of(model):
            block.set_trajectory(_rounded(block))
            controls += [
                (column_of[id(u)], u.value) for u in block.u.values() if id(u) in column_of
            ]
        values, second = run(relaxed, controls)
        kept = [pair for pair in zip(own, values, strict=True) if pair[0] is not None]
        return _judged(original, *zip(*kept, strict=True)), f"{first}; rounded: {second}"

    return solve


def race(build, seconds, quick):
    """The label, objective, seconds and ending of each peer. `build` must pickle."""
    peers = {"Bonmin": bonmin, "IPOPT and rounding": ipopt_with_rounding}
    if importlib.util.find_spec("pyscipopt"):
        peers = {"SCIP": scip} | peers

    def attempt(label):
        began = time.perf_counter()
        try:
            run = measured(
                peers[label], build, seconds, timeout=seconds + _OVERRUN, fresh=not quick
            )
        except EOFError:  # its process has printed why
            return label, None, time.perf_counter() - began, "crashed"
        value, ending = run.result or (None, "stopped by us")
        return label, value, run.seconds, ending

    with ThreadPoolExecutor(2) as pool:  # each peer uses one core
        yield from (map if quick else pool.map)(attempt, peers)
