"""IPOPT's replies, the odd shapes of an NLP, and Hessians that stay sparse."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize
from support import solve, solved

from pyomo_tvint import TVControl
from pyomo_tvint.continuous import ipopt
from pyomo_tvint.continuous.transcription import TerminationStatus
from pyomo_tvint.methods.relaxation.relax import NonlinearRelaxation
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.runtime.clock import Clock
from pyomo_tvint.solvers.options import Options


def problem_of(model):
    instance = Instance(model, Options().tolerances())
    return instance.problem(0, instance.start)


def relaxed(model):
    problem = problem_of(model)
    relaxation = NonlinearRelaxation(problem.transcription, [problem])
    return next(relaxation.optima(Clock(), np.random.default_rng(0)))


def dosing(cells=4):
    """Without rows each dose is 1 or 3, and the optimum is -1 for every other cell."""
    m = pyo.ConcreteModel()
    m.pump = TVControl(time=range(cells), levels=[0, 1], beta=0)
    m.dose = pyo.Var(range(cells), bounds=(0, 5))
    u = m.pump.u
    terms = ((-1) ** t * u[t] + (m.dose[t] - 2 * u[t] - 1) ** 2 for t in range(cells))
    m.cost = pyo.Objective(expr=sum(terms))
    return m


@pytest.mark.parametrize(
    ("row", "optimum"),
    [
        (None, -2),
        (lambda m: sum(m.dose[:]) <= 7, -2 + 4 * 0.25**2),
        (lambda m: sum(m.dose[:]) == 9, -2 + 4 * 0.25**2),
    ],
    ids=["no row", "an inequality", "an equality"],
)
def test_no_row_and_one(row, optimum, capfd):
    m = dosing()
    if row:
        m.row = pyo.Constraint(rule=row)
    assert solved(m, relax=True) == pytest.approx(optimum, abs=1e-5)
    assert capfd.readouterr() == ("", "")


def reactor(copies, power=1, cells=30):
    m = pyo.ConcreteModel()
    m.cooler = TVControl(time=range(cells), levels=[0, 1, 2], beta=0)
    m.x = pyo.Var(range(cells + 1), initialize=0.7)
    m.x[0].fix(0.9)

    @m.Constraint(range(cells), range(1, copies + 1))
    def balance(m, k, factor):
        cooling = m.cooler.u[k] if power == 1 else m.cooler.u[k] ** power
        return factor * m.x[k + 1] == factor * (m.x[k] + 0.05 * (m.x[k] ** 3 - cooling / 2))

    m.cost = pyo.Objective(expr=sum((x - 0.7) ** 2 for x in m.x.values()))
    return m


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("copies", [2, 3, 5])
def test_redundant_rows_leave_the_relaxation_as_it_is(copies, power, capfd):
    found, expected = relaxed(reactor(copies, power)), relaxed(reactor(1, power))
    assert found.termination is expected.termination is TerminationStatus.OPTIMAL
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("power", [1, 2])
def test_the_relaxation_of_a_fixed_schedule_is_its_value(power, capfd):
    m = reactor(1, power, cells=6)
    for k in range(6):
        m.cooler.u[k].fix(k % 3)
    found = relaxed(m)
    assert (found.termination, found.objective) == (
        TerminationStatus.OPTIMAL,
        pytest.approx(solved(m), rel=1e-6),
    )
    assert capfd.readouterr() == ("", "")


def test_a_solve_that_never_begins_has_no_iterations(capfd):
    m = dosing()
    m.y = pyo.Var(initialize=1)
    m.cost.expr += m.y - pyo.log(m.y)
    transcription = problem_of(m).transcription
    nlp = ipopt.ElasticNlp(transcription)
    undefined = np.append(transcription.guess[:4], -np.ones(5))
    first, good, second = (
        nlp.solve(transcription, Clock(), guess, transcription.prices)
        for guess in (undefined, transcription.guess, undefined)
    )
    assert (first.termination, good.termination) == (
        TerminationStatus.UNFINISHED,
        TerminationStatus.OPTIMAL,
    )
    assert 0 < first.work == second.work < good.work
    assert np.isfinite(second.dual).all() and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("status", "violation", "last", "termination"),
    [
        ("Search_Direction_Becomes_Too_Small", 0.0, 0, TerminationStatus.OPTIMAL),
        ("Search_Direction_Becomes_Too_Small", 0.1, 0, TerminationStatus.UNFINISHED),
        ("Diverging_Iterates", 0.0, -1e15, TerminationStatus.UNBOUNDED),
        ("Diverging_Iterates", 0.0, 1e30, TerminationStatus.UNFINISHED),
        ("Diverging_Iterates", 1e15, -1e15, TerminationStatus.UNFINISHED),
        ("Infeasible_Problem_Detected", 1.0, 0, TerminationStatus.UNFINISHED),
        ("Not_Enough_Degrees_Of_Freedom", np.nan, 0, TerminationStatus.UNFINISHED),
    ],
)
def test_a_status_claims_no_more_than_it_shows(status, violation, last, termination):
    facts = {"return_status": status, "iterations": {"obj": [1.0, last]}}
    assert ipopt._termination(facts, violation, 1e15) is termination


def test_no_options_come_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\noutput_file ipopt.out\n")
    assert pytest.approx(-2, abs=1e-5) == solve(dosing()).extra_info.J
    assert [path.name for path in tmp_path.iterdir()] == ["ipopt.opt"]


def variance(x, library):
    mean = sum(x) / len(x)
    if library is pyo:
        mean = x[0].model().mean = pyo.Expression(expr=mean)
    return sum((each - mean) ** 2 for each in x)


OF_LONG_SUMS = {
    "square": lambda x, _: (sum(x) - len(x)) ** 2 / len(x),
    "root": lambda x, f: f.sqrt(1 + sum(each**2 for each in x)),
    "product": lambda x, _: sum(x[::2]) * sum(x[1::2]) / len(x),
    "quotient": lambda x, _: sum(x[::2]) / (1 + sum(x[1::2])),
    "nested": lambda x, f: f.log(1 + f.exp(sum(x) / len(x)) + sum(x[1:])),
    "variance": variance,
}


@pytest.mark.parametrize("term", OF_LONG_SUMS.values(), ids=OF_LONG_SUMS)
def test_a_function_of_a_long_sum_keeps_the_hessian_sparse(term):
    cells, m = 140, pyo.ConcreteModel()
    targets = np.linspace(1, 3, cells)
    m.pump = TVControl(time=range(cells), levels=[0, 1], beta=0)
    m.x = pyo.Var(range(cells), bounds=(0, 5))
    x = list(m.x.values())
    misfit = sum((x[t] - targets[t] - m.pump.u[t]) ** 2 for t in range(cells))
    m.cost = pyo.Objective(expr=misfit + term(x, pyo))
    transcription, symbols = problem_of(m).transcription, casadi.SX.sym("x", cells)
    direct = casadi.sumsqr(symbols - targets) + term(symbols.nonzeros(), casadi)
    both = casadi.Function("f", [symbols], [direct, casadi.gradient(direct, symbols)])
    truth = minimize(
        lambda x: [part.full().ravel() for part in both(x)],
        targets,
        jac=True,
        bounds=[(0, 5)] * cells,
        tol=1e-14,
    )

    nlp, guess = ipopt.ElasticNlp(transcription), transcription.guess
    guess[:cells] = 0
    cold = nlp.solve(transcription, Clock(), guess, transcription.prices)
    warm = nlp.solve(transcription, Clock(), guess, transcription.prices, cold)
    for found in cold, warm:
        assert found.termination is TerminationStatus.OPTIMAL
        assert transcription.rows_at(found.primal)[-1] == pytest.approx(truth.fun, rel=1e-6)
    assert nlp._ipopt._solvers[False].get_function("nlp_hess_l").nnz_out(0) <= 3 * cells
