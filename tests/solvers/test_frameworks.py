"""The calls that frameworks make, and oemof.solph through its own."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel
import pytest
from matplotlib import dates, pyplot
from oemof import solph
from support import tracking

from benchmarks.forms import build
from pyomo_tvint import ModelError, plot, to_frame
from pyomo_tvint.solvers.options import Options

HOURS = 30
PRICE = 60 + 45 * np.sin(np.arange(HOURS) / 2.7)
DEMAND = 2 + np.cos(np.arange(HOURS) / 4)
SIZE = solph.Investment(ep_costs=20, maximum=15, minimum=1)


def plant(rules, **store):
    stamps = pd.date_range("2025-01-01", periods=HOURS + 1, freq="h")
    system, parts = (
        solph.EnergySystem(timeindex=stamps, infer_last_interval=False),
        solph.components,
    )
    heat = solph.Bus("heat")
    engine = solph.Flow(
        nominal_capacity=4, minimum=0.5, variable_costs=PRICE, nonconvex=solph.NonConvex(**rules)
    )
    system.add(
        heat,
        parts.Source("engine", outputs={heat: engine}),
        parts.Source("boiler", outputs={heat: solph.Flow(variable_costs=70)}),
        parts.Sink("town", inputs={heat: solph.Flow(nominal_capacity=1, fix=DEMAND)}),
        parts.GenericStorage(
            "store",
            inputs={heat: solph.Flow()},
            outputs={heat: solph.Flow()},
            loss_rate=0.01,
            **{"nominal_capacity": 6} | store,
        ),
    )
    return solph.Model(system)


@pytest.mark.parametrize(
    ("rules", "store"),
    [
        ({"minimum_uptime": 4, "minimum_downtime": 3, "startup_costs": 20}, {}),
        ({"minimum_uptime": 9, "minimum_downtime": 8}, {}),
        ({"maximum_startups": 1, "shutdown_costs": 5}, {"initial_storage_level": 0.5}),
        ({"initial_status": 1, "minimum_uptime": 3}, {"balanced": False}),
        ({"startup_costs": 20}, {"initial_storage_level": 0.3, "nominal_capacity": SIZE}),
    ],
)
def test_oemof_gets_the_optimum_that_highs_gets(rules, store):
    model, peer = plant(rules, **store), plant(rules, **store)
    results = model.solve(solver="tvint_tr", cmdline_options={"mipgap": "1e-7"})
    options = {"mip_rel_gap": 1e-9, "presolve_rule_off": 1 << 16}
    optimum = peer.solve(solver="highs", cmdline_options=options)["objective"]
    assert results["objective"] == pytest.approx(optimum, rel=1e-6)
    assert model.solver_results.extra_info.history[0].move == "recursion"
    flows = results["flow"]
    into = sum(flows[pair] for pair in flows if pair[1].label == "heat")
    out = sum(flows[pair] for pair in flows if pair[0].label == "heat")
    assert np.allclose(into, out)
    status = to_frame(model)["NonConvexFlowBlock.status[engine,heat]"]
    assert status.tolist() == results["status"].iloc[:, 0].tolist()


def test_oemof_steps_go_by_their_timestamps():
    model = plant({"startup_costs": 20}, initial_storage_level=0.5)
    model.solve(solver="tvint_tr")
    stamps = model.es.timeindex
    assert list(to_frame(model).index) == list(stamps[:HOURS])
    for start, end in [(str(stamps[5]), stamps[9]), (5, 9)]:
        figure = plot(model, start, end, data={"price": dict(enumerate(PRICE))})
        assert figure.axes[0].get_xlim() == pytest.approx(dates.date2num(stamps[[5, 10]]), abs=1e-6)
        assert any("balance[heat]" in panel.get_ylabel() for panel in figure.axes)
        pyplot.close(figure)


def test_oemof_receives_duals_and_reduced_costs():
    model = plant({"startup_costs": 20}, initial_storage_level=0.5)
    model.receive_duals()
    model.solve(solver="tvint_tr")
    boiler, heat = (model.es.groups[label] for label in ("boiler", "heat"))
    prices = np.array([model.dual[model.BusBlock.balance[heat, t]] for t in range(HOURS)])
    flows = [model.flow[boiler, heat, t] for t in range(HOURS)]
    is_used = np.array([flow.value > 1e-6 for flow in flows])
    assert 0 < is_used.sum() < HOURS
    assert prices[is_used] == pytest.approx(70)
    assert [model.rc[flow] for flow in flows] == pytest.approx(70 - prices)


def test_oemof_raises_on_an_infeasible_plant():
    model = plant({"startup_costs": 20})
    model.flow[model.es.groups["boiler"], model.es.groups["heat"], :].fix(0)
    model.NonConvexFlowBlock.status.fix(0)
    with pytest.raises(RuntimeError, match="condition: infeasible"):
        model.solve(solver="tvint_tr")


@pytest.mark.parametrize("name", ["mipgap", "MIPGap", "mip_rel_gap", "ratioGap"])
def test_other_names_for_the_gap(name):
    assert Options().with_values({name: "0.02"}).rel_gap == 0.02


@pytest.mark.parametrize("name", ["timelimit", "TimeLimit", "tmlim", "sec", "maxtime"])
def test_other_names_for_the_time_limit(name):
    assert Options().with_values({name: "30"}).time_limit == 30


@pytest.mark.parametrize(
    ("form", "condition"), [("block", "locallyOptimal"), ("pairwise", "optimal")]
)
def test_the_arguments_for_an_external_solver_are_accepted(form, condition):
    m = build(form, 12)
    m.dual = m.rc = None
    solver = pyo.SolverFactory("tvint_tr", solver_io="lp", executable=None)
    results = solver.solve(m, keepfiles=False, symbolic_solver_labels=True)
    assert (results.solver.status, results.solver.termination_condition) == ("ok", condition)


def test_a_kernel_block_is_refused_as_such():
    with pytest.raises(ModelError, match=r"pyomo\.kernel.*ConcreteModel"):
        pyo.SolverFactory("tvint_tr").solve(pyomo.kernel.block())


def test_a_suffix_rc_that_stays_empty_is_reported(caplog):
    m = tracking()
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("tvint_tr").solve(m)
    assert len(m.rc) == 0
    assert "The Suffix rc stays empty" in caplog.text
