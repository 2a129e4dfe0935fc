"""HiGHS on ``tvint.mip`` of a plant model.

The function prepares a solve and returns it, so that reformulating and writing the model is not
counted against the peer. The solve returns its objective, or None without a feasible schedule.
"""

import tempfile
from pathlib import Path

import highspy
import pyomo.environ as pyo


def without_block(model):
    pyo.TransformationFactory("tvint.mip").apply_to(model)
    return model


def highs(model, seconds, target=None, has_blocks=True):
    """It stops early at an objective as good as `target`."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        (without_block(model) if has_blocks else model).write(path := str(Path(folder, "model.lp")))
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
