"""Long work asks the clock. The clock here counts the questions, and is over after so many."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import boiler, random_store
from support import objective_of, snapshot, solve, termination, tracking

from pyomo_tvint import TVControl
from pyomo_tvint.continuous import symbolic
from pyomo_tvint.continuous.ipopt import ElasticNlp
from pyomo_tvint.methods.evaluator import Evaluator
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.runtime import clock as timing
from pyomo_tvint.runtime.clock import Clock, spend
from pyomo_tvint.runtime.status import Stop
from pyomo_tvint.simulation.functions import ArrayFunction, FunctionModel
from pyomo_tvint.solvers.options import Options


class Questions:
    def __init__(self):
        self.asked, self.allowed = 0, math.inf

    def allow(self, count):
        self.asked, self.allowed = 0, count


@pytest.fixture
def questions(monkeypatch):
    """Every clock with a time limit answers by this count, and grants no overtime."""
    counted = Questions()

    def remaining(clock):
        if clock._limit == math.inf:
            return math.inf
        counted.asked += 1
        return 1e3 if counted.asked <= counted.allowed else 0.0

    monkeypatch.setattr(Clock, "remaining", property(remaining))
    monkeypatch.setattr(timing, "_OVERTIME_WORK", 0.0)
    monkeypatch.setattr(timing, "_GRACE", 0.0)
    return counted


def radiating(shape, steps=3):
    """A body with implicit steps. A rod has a band matrix, and a cube one for SuperLU."""
    points, m = list(itertools.product(*map(range, shape))), pyo.ConcreteModel()
    number = {point: index for index, point in enumerate(points)}
    m.heater = TVControl(time=range(steps), levels=[0, 1], beta=1e-3)
    m.heat = pyo.Var(range(steps + 1), range(len(points)), bounds=(None, 2), initialize=0.5)
    m.heat[0, :].fix(0.5)
    moves = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])

    @m.Constraint(range(steps), range(len(points)))
    def balance(m, k, i):
        here, near = m.heat[k + 1, i], map(tuple, (moves + points[i]).tolist())
        conducted = 5 * sum(m.heat[k + 1, number[p]] - here for p in near if p in number)
        return here == m.heat[k, i] + conducted - here**4 + int(i == 0) * m.heater.u[k]

    m.cost = pyo.Objective(expr=sum((x - 0.6) ** 2 for x in m.heat[:, 1]) + m.heater.penalty)
    return m


def tanks(curvature, count=5, cells=8):
    m = pyo.ConcreteModel()
    m.i = pyo.RangeSet(count)
    m.pump = TVControl(m.i, time=range(cells), levels=[0, 1], beta=0.1, min_dwell=2)
    m.x = pyo.Var(m.i, range(cells + 1), bounds=(0, 4))
    m.x[:, 0].fix(2)
    m.balance = pyo.Constraint(
        m.i, range(cells), rule=lambda m, i, t: m.x[i, t + 1] == m.x[i, t] + m.pump[i].u[t] - 0.4
    )
    m.feeder = pyo.Constraint(range(cells), rule=lambda m, t: sum(m.pump[i].u[t] for i in m.i) <= 2)
    energy = sum((2 + math.sin(t + i / 9)) * m.pump[i].u[t] for i in m.i for t in range(cells))
    comfort = sum((x - 2) ** 2 for x in m.x.values()) if curvature else 0
    m.cost = pyo.Objective(expr=energy + comfort + sum(m.pump[:].penalty))
    return m


KINDS = {
    "explicit": lambda: tracking("FORWARD"),
    "collocation": lambda: tracking("LAGRANGE-RADAU"),
    "sparse": lambda: radiating((8, 8, 8), steps=2),
    "linear decisions": boiler,
    "nonlinear decisions": lambda: boiler(curvature=0.1),
    "two grids": lambda: random_store(0, decisions=False, grids=2),
    "linear fleet": lambda: tanks(curvature=False),
    "nonlinear fleet": lambda: tanks(curvature=True),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_solve_ends_soon_after_any_question(kind, questions):
    solve(kind(), time_limit=1e3, threads=1)
    for allowed in sorted({0, questions.asked // 20, questions.asked // 4, questions.asked // 2}):
        m = kind()
        before = snapshot(m)
        questions.allow(allowed)
        results = solve(m, time_limit=1e3, threads=1)
        assert termination(results) == "maxTimeLimit"
        assert questions.asked <= allowed + 20
        if results.extra_info.J is None:
            assert snapshot(m) == before
        else:
            assert pyo.value(objective_of(m)) == pytest.approx(results.extra_info.J)


@pytest.mark.parametrize(
    ("shape", "steps"), [((300,), 200), ((8, 8, 8), 2)], ids=["band", "sparse"]
)
def test_one_simulation_can_be_stopped_and_repeated(shape, steps, questions):
    instance = Instance(m := radiating(shape, steps), Options().tolerances())
    simulator, values = instance.simulator(0, instance.start), np.ones((1, len(m.heater.u), 1))
    expected = simulator.evaluate(values)[0]
    questions.allow(0)
    with Clock(1).heeded(), pytest.raises(Stop):
        simulator.evaluate(values)
    assert simulator.evaluate(values)[0] == expected


def test_calibration_stops_and_raises_nothing(questions):
    m = radiating((8, 8, 8), 2)
    instance = Instance(m, Options().tolerances())
    problem, clock = instance.problem(0, instance.start), Clock(1)
    with clock.heeded():
        assert Evaluator(problem, clock).spread > 0
        questions.allow(0)
        assert Evaluator(problem, clock).spread == 0


def test_building_a_graph_asks_in_proportion(questions, monkeypatch):
    monkeypatch.setattr(symbolic, "_LINES_BETWEEN_CHECKS", 10)
    transcription = Instance(boiler(curvature=0.1), Options().tolerances()).transcription
    with Clock(1).heeded():
        ElasticNlp(transcription)
        assert questions.asked == math.ceil(len(transcription.tape.code) / 10)
        questions.allow(2)
        with pytest.raises(Stop):
            ElasticNlp(transcription)


def test_a_batch_ends_between_calls_of_the_users_function():
    calls = []
    function = ArrayFunction(lambda u: (calls.append(None), (0, u))[1], "fun", (1,))
    with Clock(0).heeded(), pytest.raises(Stop):
        FunctionModel(function, 1).evaluate(np.arange(50.0).reshape(-1, 1, 1))
    assert len(calls) == 1


def test_the_overtime_is_shared_and_ends_with_the_block():
    with Clock(0).heeded():
        spend(0.6 * timing._OVERTIME_WORK)
        with pytest.raises(Stop):
            spend(0.6 * timing._OVERTIME_WORK)
    spend(math.inf)
