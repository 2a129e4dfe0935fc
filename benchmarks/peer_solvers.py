"""HiGHS, Bonmin and SCIP on ``tvint.mip`` of a plant model.

Each function prepares a solve and returns it, so that reformulating and writing the model is not
counted against the peer. The solve returns its objective, or None without a feasible schedule.
"""

import contextlib
import io
import tempfile
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from .plants import build, objective_of, violation

_TOLERANCE = 1e-4  # lenient, since these solvers scale their rows


def whole(model):
    pyo.TransformationFactory("tvint.mip").apply_to(model)
    return model


def highs(model, seconds, target=None, has_blocks=True):
    """It stops early at an objective as good as `target`."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        (whole(model) if has_blocks else model).write(path := str(Path(folder, "model.lp")))
        solver.readModel(path)
    solver.setOptionValue("time_limit", float(seconds))
    if target is not None:
        solver.setOptionValue("objective_target", float(target))

    def solve():
        solver.run()
        info = solver.getInfo()
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        return info.objective_function_value if found else None

    return solve


def _through_nl(model, read):
    """Call `read` on the model's nl file, and return the variables in the file's order."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with path.open("w", newline="") as file:
            variables = NLWriter().write(model, file, linear_presolve=False).variables
        read(str(path))
    return variables


def _judged(model, variables, values):
    if not np.all(np.abs(values) < 1e20):
        return None
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
    return pyo.value(objective_of(model)) if violation(model) <= _TOLERANCE else None


def bonmin(name, seconds, quick):
    import casadi

    model, nlp = whole(build(name, quick)), casadi.NlpBuilder()
    variables = _through_nl(model, nlp.import_nl)
    quiet = {"bb_log_level": 0, "nlp_log_level": 0, "print_level": 0, "sb": "yes"}
    options = {
        "discrete": [variable.is_integer() for variable in variables],
        "expand": True,
        "print_time": False,
        "calc_lam_p": False,
        "bonmin": {"time_limit": seconds} | quiet,
    }
    problem = {"x": casadi.vertcat(*nlp.x), "f": nlp.f, "g": casadi.vertcat(*nlp.g)}
    run = casadi.nlpsol("run", "bonmin", problem, options)

    def solve():
        with contextlib.redirect_stdout(io.StringIO()):  # no option stops its report on the root
            answer = run(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
        return _judged(model, variables, answer["x"].nonzeros())

    return solve


def scip(name, seconds, quick):
    import pyscipopt

    model, solver = whole(build(name, quick)), pyscipopt.Model()
    solver.hideOutput()
    variables = _through_nl(model, solver.readProblem)
    columns = sorted(solver.getVars(), key=lambda column: column.getIndex())[: len(variables)]
    solver.setParam("limits/time", seconds)

    def solve():
        solver.optimize()
        if solver.getNSols():
            return _judged(model, variables, [solver.getVal(column) for column in columns])
        return None

    return solve
