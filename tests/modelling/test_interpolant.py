"""Tables: against SciPy, finite differences, enumeration and HiGHS."""

import itertools
import pickle

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import replace_expressions
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve
from support import priced, snapshot, solve, solved, worst_violation

from pyomo_tvint import ModelError, TVControl, interpolant
from pyomo_tvint.continuous.symbolic import Graph
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.solvers.options import Options

KINDS = list(itertools.product([1, 2, 3], ["linear", "cubic"]))
POWER, FUEL = [0, 1, 2, 3.5, 5], [0.3, 0.6, 1.2, 2.6, 4.4]
BUMPY = [0.3, 1.2, 1.5, 2.9, 3.3]  # not convex


def random_table(dimensions, method):
    """The table, SciPy's with the edges held, and points inside, outside and on the grid."""
    random = np.random.default_rng(dimensions)
    grid = [np.cumsum(random.uniform(0.3, 1, 4 + axis)) - 1 for axis in range(dimensions)]
    grid[0] = grid[0][::-1]
    values = random.normal(size=[len(axis) for axis in grid])
    exactly = {"solver": spsolve} if method == "cubic" else {}
    by_scipy = RegularGridInterpolator(grid, values, method, **exactly)
    edges = [axis.min() for axis in grid], [axis.max() for axis in grid]
    points = random.uniform(np.subtract(edges[0], 0.5), np.add(edges[1], 0.5), (12, dimensions))
    corners = [*edges, [axis[1] for axis in grid]]
    table = interpolant(grid, values, method)
    return table, lambda x: by_scipy(np.clip([x], *edges))[0], points, np.array(corners)


@pytest.mark.parametrize(("dimensions", "method"), KINDS)
def test_values_and_derivatives(dimensions, method):
    table, truth, points, corners = random_table(dimensions, method)
    m = priced([0], levels=[0, 1], beta=0)
    m.y = pyo.Var(range(dimensions))
    m.cost.set_value(table(*m.y.values()))
    instance = Instance(m, Options().tolerances())
    transcription, columns = instance.transcription, casadi.SX.sym("x", dimensions)
    order = [variable.index() for variable in instance.equations.layout.variables]
    graph = Graph(transcription, [casadi.SX(0), *columns[order].nonzeros()], may_hold=True)
    outputs = [graph.objective, *casadi.hessian(graph.objective, columns)]
    on_pieces = casadi.Function("f", [columns, graph.pieces], outputs)

    def function(point):
        if method == "cubic":
            return on_pieces(point, [])
        return on_pieces(point, graph.axes.pieces_at(point / graph.axes.widths))

    for point in [*points, *corners]:
        m.y.set_values(dict(enumerate(point)))
        on_tape = transcription.rows_at(np.append(0, point[order]))[-1]
        found = [table(*point), pyo.value(m.cost), on_tape, float(function(point)[0])]
        assert found == pytest.approx([truth(point)] * 4, abs=1e-10)
    assert table(*points.T) == pytest.approx([truth(point) for point in points], abs=1e-10)

    def slopes(f, x, step=1e-4):
        return np.array([(f(x + s) - f(x - s)) / (2 * step) for s in step * np.eye(dimensions)])

    for point in points:
        _, hessian, gradient = (each.full() for each in function(point))
        on_tape = transcription.jacobian(np.append(0, point[order])).toarray()[-1, 1:]
        assert gradient.ravel() == pytest.approx(slopes(truth, point), abs=1e-5)
        assert on_tape == pytest.approx(gradient.ravel()[order], abs=1e-10)
        assert hessian == pytest.approx(slopes(lambda x: slopes(truth, x), point), abs=1e-4)


def test_a_model_with_tables_clones_and_pickles():
    values = np.array(FUEL)
    table = interpolant(POWER, values)
    values[:] = 0  # the table has a copy
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(initialize=1.5), pyo.Param(initialize=0.5, mutable=True)
    m.e = pyo.Expression(expr=table(m.x) + 10 * table(m.p))
    for other in m.clone(), pickle.loads(pickle.dumps(m)):
        other.x.value, other.p.value = 9, 1
        assert pyo.value(other.e) == pytest.approx(4.4 + 6)
    assert pyo.value(m.e) == pytest.approx(0.9 + 4.5)
    assert not table(m.p).is_potentially_variable()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1, 2], "nearest"), "'linear' or 'cubic'"),
        (([0, 1, 2], [1, 2, 3], "cubic"), "at least 4"),
        (([0], [1]), "at least 2"),
        ((3, [1]), "sequence of numbers"),
        (([0, 2, 1], [1, 2, 3]), "2 is followed by 1"),
        (([1, 1], [1, 2]), "1 is followed by 1"),
        (([0, np.inf], [1, 2]), "points must be finite"),
        (([0, 1], [1, np.nan]), r"entry \[1\] is nan"),
        (([0, 1], [1, None]), "not None"),
        (([0, 1], ["1", "2"]), "must be a number"),
        (([0, 1], [1, 2, 3]), r"shape \(2,\)"),
        ((([0, 1], [0, 1, 2]), np.ones((3, 2))), "Transpose"),
        ((([0, 1], [0, 1]), [[1, 2], [3]]), "same length"),
        (([[0, 1]] * 4, np.ones((2,) * 4)), "one to three"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        interpolant(*arguments)


def test_bad_arguments_are_refused():
    m, table = pyo.ConcreteModel(), interpolant(POWER, FUEL)
    m.x, m.p = pyo.Var([0, 1]), pyo.Param([0], initialize=1, mutable=True)
    for arguments, message in [((1, 2), "1 argument,"), ((m.x,), "Index it"), (("a",), "not 'a'")]:
        with pytest.raises(TypeError, match=message):
            table(*arguments)
    with pytest.raises(ValueError, match=r"change of p\[0\]"):
        interpolant([0, 1], [0, m.p[0]])


def tank(method, implicit, cells=8):
    """A pump whose flow depends on its speed and on the level. Also J as a plain function."""
    random = np.random.default_rng(1)
    flows = np.outer(range(4), [1, 0.9, 0.6, 0.5]) + random.uniform(0, 0.1, (4, 4))
    flow = interpolant(([0, 1, 2, 3], [0, 1, 2, 4]), flows, method)
    drawn = random.uniform(0.3, 1.2, cells)
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, cells - 1)
    m.pump = TVControl(time=m.t, levels=[0, 2], beta=0.05)
    m.level = pyo.Var(range(cells + 1), initialize=1)
    m.level[0].fix()
    m.balance = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.level[t + 1] == m.level[t] + flow(m.pump.u[t], m.level[t + implicit]) - drawn[t]
        ),
    )
    m.cost = pyo.Objective(expr=sum((m.level[t + 1] - 1.5) ** 2 for t in m.t) + m.pump.penalty)

    schedules = np.array(list(itertools.product([0, 2], repeat=cells)))
    level, costs = np.ones(len(schedules)), 0.05 * np.abs(np.diff(schedules)).sum(axis=1)
    for speed, out in zip(schedules.T, drawn, strict=True):
        before = level
        for _ in range(200 if implicit else 1):
            level = before + flow(speed, level) - out
        costs += (level - 1.5) ** 2
    return m, costs.min()


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("method", ["linear", "cubic"])
def test_a_table_in_the_dynamics(method, implicit):
    m, best = tank(method, implicit)
    assert solved(m) == pytest.approx(best, rel=1e-8)


def engine(form, product=True, kind="EQ", most=5, fuel=FUEL):
    """An engine and a store. With `product` its fuel counts only while it runs."""
    m, demand = pyo.ConcreteModel(), [1, 3, 0.5, 0.2, 2.5, 2]
    m.t = pyo.RangeSet(0, len(demand) - 1)
    m.engine = TVControl(time=m.t, levels=[0, 1], beta=0.1, previous=0)
    m.power, m.rate = pyo.Var(m.t, bounds=(0, most), initialize=1), pyo.Var(m.t, initialize=1)
    m.store, on = pyo.Var(range(len(demand) + 1), bounds=(0, 3), initialize=1), m.engine.u
    m.store[0].fix()
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] <= most * on[t])
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.store[t + 1] == m.store[t] + m.power[t] - demand[t]
    )
    if form == "interpolant":
        table = interpolant(POWER, fuel)
        m.curve = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == table(m.power[t]))
    else:
        curve = {"pw_pts": POWER, "f_rule": fuel, "warn_domain_coverage": False, "force_pw": True}
        m.curve = pyo.Piecewise(m.t, m.rate, m.power, pw_constr_type=kind, pw_repn=form, **curve)
    used = (on[t] * m.rate[t] if product else m.rate[t] - FUEL[0] * (1 - on[t]) for t in m.t)
    m.cost = pyo.Objective(expr=sum(used) + m.engine.penalty)
    return m


def by_highs(m):
    pyo.TransformationFactory("tvint.mip").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0}))
    return pyo.value(m.cost)


def test_mip_writes_a_table_as_a_piecewise():
    assert by_highs(engine("interpolant", False)) == pytest.approx(by_highs(engine("CC", False)))


@pytest.mark.parametrize("has_block", [True, False])
def test_a_model_that_is_linear_but_for_its_tables_is_proved(has_block):
    def build(form):
        m = engine(form, False, fuel=BUMPY)
        if not has_block:
            m.on = pyo.Var(m.t, within=pyo.Binary)
            forms = {id(m.engine.u[t]): m.on[t] for t in m.t} | {id(m.engine.penalty): 0}
            for part in m.cost, *m.most.values():
                part.set_value(replace_expressions(part.expr, forms))
            m.del_component(m.engine)
        return m

    m, other = build("interpolant"), build("CC")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    names = [c.name for c in m.component_objects()]
    for most in 5, 3:  # the second solve must see the new bound
        for each in m, other:
            each.power.setub(most)
        results = solve(m)
        assert results.extra_info.gap < 1e-6 and worst_violation(m) < 1e-8
        assert pyo.value(m.cost) == pytest.approx(solve(other).extra_info.J)
    assert [c.name for c in m.component_objects()] == names
    assert m.dual and all(row.model() is m for row in m.dual)
    assert pickle.loads(pickle.dumps(results)).extra_info.J == results.extra_info.J


def test_mip_holds_the_edges_and_takes_a_table_of_a_table():
    table = interpolant(POWER, FUEL)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 9))
    m.inner = pyo.Expression(expr=table(2 * m.x))
    m.cost = pyo.Objective(expr=table(m.inner) - m.x)
    with pytest.raises(ModelError, match=r"apply tvint\.mip first"):
        pyo.SolverFactory("highs").solve(m)
    assert by_highs(m) == pytest.approx(table(4.4) - 9)


@pytest.mark.parametrize(
    ("table", "message"),
    [(interpolant(POWER, FUEL), "has no bounds"), (interpolant(POWER, FUEL, "cubic"), "linear")],
)
def test_mip_refuses_a_table_that_has_no_piecewise(table, message):
    m = engine("interpolant", False)
    m.limit = pyo.Constraint(expr=table(m.rate[0]) <= 3)
    before = snapshot(m)
    with pytest.raises(ModelError, match=f"limit uses.*{message}"):
        pyo.TransformationFactory("tvint.mip").apply_to(m)
    assert snapshot(m) == before


@pytest.mark.parametrize("form", ["SOS2", "CC", "DCC", "LOG", "DLOG", "MC", "INC"])
def test_the_variables_within_a_piecewise_get_their_values(form):
    m = engine(form)
    for t, power in enumerate(powers := [0, 0.4, 1.7, 2, 3, 5]):
        m.power[t].fix(power)
    m.balance.deactivate()
    assert solved(m) == pytest.approx(np.interp(powers, POWER, FUEL)[1:].sum() + 0.1)


@pytest.mark.parametrize(("form", "kind"), [("interpolant", ""), ("INC", "LB")])
def test_a_table_of_a_decision(form, kind):
    """The optimum lies on corners of the table, where IPOPT alone would not converge."""
    m = engine(form, kind=kind)
    assert solved(m) == pytest.approx(by_highs(engine("CC", False)), rel=1e-6)


def test_a_piecewise_keeps_its_argument_between_its_ends():
    m = engine("SOS2")
    m.store.setub(50)
    m.cost.set_value(m.cost.expr - 5 * m.store[6])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    first = solved(m)
    m.most.deactivate()
    m.wide = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] <= 8 * m.engine.u[t])
    for most in 5, 8:
        m.power.setub(most)
        assert solved(m) == pytest.approx(first)
    assert worst_violation(m) < 1e-8 and m.balance[0] in m.dual


def test_a_piecewise_whose_weights_are_read_is_no_table():
    m = engine("SOS2")
    m.avoid = pyo.Constraint(expr=m.curve[0].SOS2_y[1] == 0)
    with pytest.raises(ModelError, match="no variable that another row reads"):
        solved(m)
