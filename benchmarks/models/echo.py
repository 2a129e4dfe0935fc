"""Shape a pulse of five levels so that, with its echoes, it follows a chirp.

The misfit is a Python function, so the solver sees no equations.
"""

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import toeplitz

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 0.05142811, None, None
ORIGIN = "BEST: tvint_tr with starts=8; not proved."


def build(cells=48):
    m, time = pyo.ConcreteModel(), np.arange(cells) / cells
    response = toeplitz(np.exp(-5 * time) * np.cos(22 * time), np.zeros(cells)) * 12 / cells
    target = 1.2 * np.sin(14 * time**2)

    def misfit(u):
        error = response @ u - target
        return error @ error / cells, 2 * response.T @ error / cells

    m.t = pyo.RangeSet(cells)
    m.pulse = TVControl(time=m.t, levels=range(-2, 3), beta=5e-4)
    m.cost = pyo.Objective(expr=m.pulse.functional(misfit) + m.pulse.penalty)
    return m
