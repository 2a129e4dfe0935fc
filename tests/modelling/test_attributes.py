"""Attributes that would otherwise be taken, and ignored."""

import pickle

import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_tvint import ModelError, TVControl


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.p = TVControl(["a", "b"], time=range(6), levels=[0, 1], beta=0.01)
    misses = ((p.u[t] - t % 2) ** 2 for p in m.p.values() for t in range(6))
    m.cost = pyo.Objective(expr=sum(misses) + sum(m.p[:].penalty))
    return m


@pytest.mark.parametrize("name", ["min_dwell", "max_switches", "previous", "beta"])
def test_a_keyword_cannot_be_set_on_an_indexed_block_as_a_whole(m, name):
    with pytest.raises(ModelError, match=rf"p\.{name}"):
        setattr(m.p, name, 1)


def test_a_slice_sets_the_rule_of_every_member(m):
    m.p[:].max_switches = 1
    m = pickle.loads(pickle.dumps(m.clone()))
    pyo.SolverFactory("tvint_tr").solve(m)
    assert [len(p.segments()) for p in m.p.values()] == [2, 2]


@pytest.mark.parametrize("name", ["u", "penalty", "shift"])
def test_an_indexed_block_points_to_its_members(m, name):
    with pytest.raises(AttributeError, match=rf"p\[i\]\.{name}"):
        getattr(m.p, name)


def test_a_misspelt_rule_gets_a_warning_and_another_name_does_not(m, caplog):
    m.p["a"].max_power = 3
    assert not caplog.text
    m.p["a"].min_dwel = 3
    assert "p[a].min_dwel is no rule" in caplog.text


@pytest.mark.parametrize("given", ["3h", pd.offsets.Day()])
def test_a_duration_of_another_type_points_to_timedelta(m, given):
    hours = pd.date_range("2026", periods=4, freq="h")
    with pytest.raises(ModelError, match=r"pd\.Timedelta"):
        m.q = TVControl(time=hours, levels=[0, 1], beta=1, min_dwell=given)


def test_a_rule_that_plays_no_part_is_not_blamed(m):
    m.sum = pyo.Constraint(expr=sum(m.p["a"].u.values()) >= 7)
    for limit in None, 3:
        m.p["a"].max_switches = limit
        message = pyo.SolverFactory("tvint_tr").solve(m).extra_info.message
        assert "sum" in message and "max_switches" not in message  # it cannot reach 7 either way
