import numpy as np
import pytest
from scipy import sparse

from pyomo_tvint.continuous.highs import Effort, Highs
from pyomo_tvint.continuous.linear_program import LinearProgram
from pyomo_tvint.continuous.transcription import TerminationStatus
from pyomo_tvint.runtime.clock import Clock

INF = np.inf


def program(cost, bounds, rows=(), limits=(), integers=()):
    return LinearProgram(
        np.array(cost, float),
        0.5,
        *np.array(bounds, float).reshape(-1, 2).T.copy(),
        np.isin(np.arange(len(cost)), integers),
        sparse.csr_matrix(np.array(rows, float).reshape(len(limits), len(cost))),
        *np.array(limits, float).reshape(-1, 2).T.copy(),
    )


def solved(*arguments, **keywords):
    return Highs(program(*arguments, **keywords), Clock()).branch(Effort())


@pytest.mark.parametrize(("rows", "limits"), [((), ()), ([1, 0, 1], [(-INF, 4)])])
def test_an_unbounded_lp_has_a_ray_with_no_row_or_one(rows, limits):
    found = solved([-1, -1, 1], [(0, 5), (0, INF), (0, INF)], rows, limits)
    assert found.termination is TerminationStatus.UNBOUNDED
    assert np.sign(found.primal).tolist() == [0, 1, 0]


@pytest.mark.parametrize("integers", [(), (1,)])
def test_an_infeasible_program_with_a_ray_is_not_called_unbounded(integers):
    found = solved([-1, 0], [(0, INF), (0, 1)], [0, 1], [(2, 3)], integers)
    assert found.termination is TerminationStatus.INFEASIBLE


def test_without_columns_the_rows_still_count():
    assert solved([], [], [], [(1, 2)]).termination is TerminationStatus.INFEASIBLE
    assert solved([], [], [], [(-1, 2)]).objective == 0.5


@pytest.mark.parametrize("unit", [1e-13, 1, 1e13])
@pytest.mark.parametrize("price", [7, 1e15])
@pytest.mark.parametrize("load", [3, 5])
def test_values_and_duals_are_in_the_programs_units(unit, price, load):
    """A cheap and a dear source of 2 each, and a slack."""
    bounds = [(0, 2 * unit), (0, 2), (0, INF)]
    found = solved([1 / unit, 2, price], bounds, [1 / unit, 1, 1], [(load, load)])
    marginal = 2 if load == 3 else price
    assert found.primal == pytest.approx([2 * unit, min(2, load - 2), max(0, load - 4)], abs=0)
    assert found.bound == pytest.approx(4.5 if load == 3 else 6.5 + price)
    expected = [-marginal, (marginal - 1) / unit, marginal - 2, marginal - price]
    assert found.dual == pytest.approx(expected)


def test_an_entry_that_is_lost_and_could_matter_forbids_a_verdict():
    """x = y = 1e15 is feasible."""
    rows, limits = [[1, 1e-15, 0], [0, 1, -1]], [(2, INF), (0, 0)]
    lost = program([0, 0, 0], [(0, 1), (0, INF), (0, INF)], rows, limits)
    found = Highs(lost._replace(scales=(np.ones(2), np.ones(3))), Clock()).solve()
    assert found.termination is TerminationStatus.UNFINISHED
    assert Highs(lost, Clock()).solve().termination is TerminationStatus.OPTIMAL


@pytest.mark.parametrize("seed", range(20))
def test_a_tightened_big_m_keeps_the_integer_points(seed):
    random = np.random.default_rng(seed)
    rows = np.hstack([random.choice([0, 1e7, -1e7], (3, 2)), random.normal(size=(3, 2))])
    worst = np.maximum(rows[:, :2] * [1, 2], 0).sum(axis=1)
    limits = [(-INF, limit) for limit in worst + random.normal(size=3)]
    rows[0], limits[0] = -rows[0], (-limits[0][1], INF)
    wide = program([0] * 4, [(0, 1), (0, 2), (-3, 3), (0, 4)], rows, limits, (0, 1))
    wide = wide._replace(scales=(np.ones(3), np.ones(4)))
    tight = wide.tightened(0)
    assert abs(tight.matrix).max() < 100
    for _ in range(100):
        point = np.append(random.integers([2, 3]), random.uniform([-3, 0], [3, 4]))
        assert tight.excess(point).any() == wide.excess(point).any()
