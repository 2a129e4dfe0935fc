"""The benchmarks' own judges and instruments say what is so."""

import time

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import models, nonlinear_peers, peer_solvers, plants
from benchmarks.processes import measured
from pyomo_tvint import interpolant


@pytest.mark.parametrize("name", models.NAMES)
def test_a_models_bound_does_not_pass_its_best_value(name):
    case = models.load(name)
    sense = plants.objective_of(case.build()).sense
    assert case.ORIGIN
    if case.BOUND is not None:
        assert sense * (case.BEST - case.BOUND) >= -1e-8 * abs(case.BEST)


@pytest.mark.parametrize(
    ("values", "count", "expected"),
    [
        ((0.5, 0.5, 0), 1, 0),
        ((0.5, 0.9, 0), 1, 0.4),  # the row
        ((-0.2, 0.5, 0), 1, 0.2),  # a bound
        ((0.5, 0.5, 0), 1.3, 0.3),  # integrality
        ((0.5, 0, 0.1), 1, 0.1),  # the SOS
        ((0.5, None, 0), 1, np.inf),
    ],
)
def test_violations_of_every_kind_are_seen(values, count, expected):
    m = pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(within=pyo.Integers)
    m.row, m.neighbours = pyo.Constraint(expr=sum(m.x[:]) <= 1), pyo.SOSConstraint(var=m.x, sos=2)
    for variable, value in zip([*m.x[:], m.count], [*values, count], strict=True):
        variable.set_value(value, skip_validation=True)
    assert plants.violation(m) == pytest.approx(expected)


def test_a_method_that_is_left_out_does_not_run():
    whole = plants.solve(plants.build("chp", quick=True))
    rest = plants.solve(plants.build("chp", quick=True), without="recursion")
    assert "recursion" in whole.methods
    assert rest.methods
    assert "recursion" not in rest.methods


@pytest.mark.parametrize("name", ["chp", "biogas_engines"])  # the second maximizes
def test_highs_reaches_its_target_in_the_models_sense(name):
    def build():
        return models.load(name).build(24)

    ours = plants.solve(build(), rel_gap=0)
    assert peer_solvers.highs(build(), 60)() == pytest.approx(ours.value, rel=1e-4)
    target = ours.value + ours.sense * 0.01 * abs(ours.value)
    assert ours.excess(peer_solvers.highs(build(), 60, target)(), ours.value) <= 0.01


def _holding(megabytes, seconds):
    def hold():
        block = np.ones(megabytes * 125_000)
        time.sleep(seconds)
        return block.nbytes

    return hold


def test_memory_is_seen_although_it_is_freed_before_the_end():
    run = measured(_holding, 200, 1)
    assert run.result == 200e6
    assert run.growth == pytest.approx(200, rel=0.1)


def test_a_call_that_does_not_return_is_ended():
    assert measured(_holding, 0, 3600, timeout=0.1).result is None


def test_the_peers_formula_is_the_table():
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    table, m.x = interpolant(([0, 1, 3], [-1, 2]), random.normal(size=(3, 2))), pyo.Var([0, 1])
    formula = nonlinear_peers.as_formula(table(m.x[0], m.x[1]))
    for point in random.uniform(-2, 4, (10, 2)):
        m.x.set_values(dict(enumerate(point)))
        assert pyo.value(formula) == pytest.approx(table(*point))


def test_ipopt_with_rounding_gives_a_schedule_of_the_model():
    value, _ = nonlinear_peers.ipopt_with_rounding(lambda: plants.build("tank_valve", True), 60)()
    assert value >= plants.default_solve("tank_valve", True).value - 1e-4
