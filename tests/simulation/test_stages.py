"""A program that is cut into one stage per cell computes what the whole program does."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from support import SCHEMES, tracking

from pyomo_tvint import TVControl
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.simulation import stages as cutting
from pyomo_tvint.simulation.implicit_lanes import Implicit
from pyomo_tvint.simulation.lanes import COST, VIOLATION, advance
from pyomo_tvint.simulation.registers import LANES, Registers
from pyomo_tvint.simulation.stages import Part, cut_each_into_stages, cut_into_stages
from pyomo_tvint.solvers.options import Options
from pyomo_tvint.tape.callbacks import Callbacks


def cut(model):
    instance = Instance(model, Options().tolerances())
    simulator = instance.simulator(0, instance.start)
    work = simulator.workspace_at(instance.transcription.guess)
    prices = np.full(len(simulator.origins), np.inf)
    places = simulator.controls, simulator.objective, simulator.constraints
    return simulator, work, cut_into_stages(simulator.program, work.values, *places, prices)


def stiff(scheme):
    """Its Jacobian differs so much between the lanes that the chord method fails in most."""
    m = tracking(scheme)
    m.y = pyo.Var(m.t, initialize=0)
    m.cubic = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] ** 3 + m.y[t] == 9 * m.c.u[t] + m.x[t])
    m.cost.expr += sum(m.y[:])
    return m


@pytest.mark.parametrize("build", [tracking, stiff])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_stages_add_up_to_the_whole_model(scheme, build):
    m = build(scheme)
    m.x.setub(0.5)
    m.total = pyo.Constraint(expr=sum(m.c.u[:]) <= 0)
    m.cost.expr -= (m.x[3] * pyo.sin(m.x[1.5]) - m.gain * m.c.u[1]) / 7
    simulator, work, stages = cut(m)
    count, levels = LANES + 5, np.array([[[-1.0], [0], [2]]])
    modes = np.random.default_rng(0).integers(3, size=(12, count))
    smooth, constraints = simulator.evaluate(levels[0][modes.T])

    implicit = Implicit.of(stages, simulator.program, work)
    states, following = np.zeros((2, stages.widest_state, count))
    added, sums = np.zeros((2, 3, count))
    machine = stages, implicit, Registers.of(stages)
    no_multipliers = np.zeros(len(stages.prices))
    for cell in range(12):
        given = states, np.arange(count), levels, modes[cell], no_multipliers
        advance(*machine, cell, *given, following, added)
        states, following, sums = following, states, sums + added
    assert sums[COST] - sums[COST, 0] == pytest.approx(smooth - smooth[0], abs=1e-8)
    assert sums[VIOLATION] == pytest.approx(constraints.clip(0).sum(axis=1))


def test_a_cyclic_state_is_cut_at_its_end_condition():
    m = tracking("LAGRANGE-RADAU")
    m.x[0].unfix()
    m.cycle = pyo.Constraint(expr=m.x[0] == m.x[3])
    instance = Instance(m, Options().tolerances())
    torn = instance.reduction.causal.torn
    assert [instance.equations.component(row).name for row in torn] == ["cycle"]


def test_a_model_with_a_users_function_has_no_stages():
    m = tracking()
    m.cost.expr += m.c.functional(lambda u: (u.sum(), 1 + 0 * u))
    assert cut(m)[2] is None


def test_threads_keep_their_sparse_factors_apart():
    callbacks, pattern = Callbacks([]), (np.array([0]), np.array([0, 1]))
    callbacks.factor(-1, np.array([2.0]), *pattern)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(callbacks.factor, -1, np.array([5.0]), *pattern).result()
    callbacks.solve(-1, vector := np.array([6.0]), False)
    assert vector == 3


def houses(count, is_implicit, is_coupled=False):
    """The simulator of a nonlinear fleet, a simulation, and each house as a part."""
    m, cells = pyo.ConcreteModel(), range(4)
    m.i = pyo.RangeSet(0, count - 1)
    m.c = TVControl(m.i, time=cells, levels=[0, 1], beta=0.1)
    m.x = pyo.Var(m.i, range(5), bounds=(None, 3), initialize=1)
    m.x[:, 0].fix(1)

    @m.Constraint(m.i, cells)
    def balance(m, i, t):
        return m.x[i, t + 1] == m.x[i, t] - 0.1 * m.x[i, t + is_implicit] ** 2 + m.c[i].u[t]

    m.feeder = pyo.Constraint(cells, rule=lambda m, t: sum(m.x[:, t + 1]) <= count)
    terms = ((m.x[i, t + 1] - i) ** 2 + (t + 1) * m.c[i].u[t] for i in m.i for t in cells)
    m.cost = pyo.Objective(expr=0.5 * sum(terms) + sum(m.c[:].penalty))
    if is_coupled:
        m.cost.expr += sum(m.x[:, 2]) ** 2 + m.x[0, 1] * (m.x[1, 3] + m.x[2, 4])
    simulator, work, _ = cut(m)
    variables = Instance(m, Options().tolerances()).equations.layout.variables
    house_of = {simulator.states.start + k: v.index()[0] for k, v in enumerate(variables)}
    parts = []
    for i in m.i:
        own = np.array([house_of.get(slot) == i for slot in simulator.constraints.slot])
        prices = np.full(own.sum(), np.inf)
        parts.append(Part(simulator.controls[:, [i]], simulator.constraints.take(own), prices))
    return simulator, work.values, parts


@pytest.mark.parametrize("is_coupled", [False, True])
@pytest.mark.parametrize("is_implicit", [False, True])
def test_parts_cut_together_are_as_if_cut_alone(is_implicit, is_coupled):
    simulator, values, parts = houses(4, is_implicit, is_coupled)
    program, objective = simulator.program, simulator.objective
    together = cut_each_into_stages(program, values, objective, parts)
    for stages, (controls, *limits) in zip(together, parts, strict=True):
        assert len(stages.prices) == 4
        np.testing.assert_equal(
            stages, cut_into_stages(program, values, controls, objective, *limits)
        )


@pytest.mark.parametrize("is_implicit", [False, True])
def test_the_work_for_a_part_does_not_grow_with_the_fleet(is_implicit, monkeypatch):
    def most_lines(count):
        (simulator, values, parts), seen, cut_part = houses(count, is_implicit), [], cutting._cut
        with monkeypatch.context() as spying:
            spying.setattr(cutting, "_cut", lambda *a: (seen.append(len(a[1])), cut_part(*a))[1])
            list(cut_each_into_stages(simulator.program, values, simulator.objective, parts))
        return max(seen)

    assert most_lines(20) == most_lines(4)
