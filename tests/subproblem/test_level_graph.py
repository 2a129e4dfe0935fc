"""A graph of levels admits the same schedules in every form, beside other rules and widened."""

import itertools

import numpy as np
import pytest
from rule_support import (
    as_control,
    by_automaton,
    by_check,
    by_graph,
    obeys,
    paid,
    random_rules,
    random_widths,
)

from pyomo_tvint.errors import MemoryLimitError
from pyomo_tvint.methods.relaxation.rounding import Rounding
from pyomo_tvint.problem.grid import Grid
from pyomo_tvint.subproblem import Bellman, Limits, Milp, Subproblem, Transitions
from pyomo_tvint.subproblem.dp import rule_graph
from pyomo_tvint.subproblem.rules.graph import LevelGraph


def random_layers(random, cells, levels):
    def layer():
        return np.where(random.random((3, levels)) < 0.15, -1, random.integers(3, size=(3, levels)))

    few = [layer() for _ in range(3)]
    return [few[index] for index in random.integers(3, size=cells)]


def walks(layers, path):
    node = 0
    return all((node := layer[node, level]) >= 0 for layer, level in zip(layers, path, strict=True))


def case(random, levels, added, cells, widths):
    """A control with keywords, `added` further levels and graphs, and what its schedules pay."""
    rules = random_rules(random, list(range(levels))) if random.random() < 0.7 else {}
    control, own = as_control(levels, rules), np.arange(levels)
    early, late = (random_layers(random, cells, count) for count in (levels, levels + added))
    if is_early := random.random() < 0.4:
        control = control.obeying(LevelGraph.of(early, ["early"]))
    if added:
        own = np.append(own, random.integers(levels, size=added))
        control = control.widened(own, np.arange(len(own))[:, None] // levels)
    prices = {
        path: paid(plain, 0.2, **rules)
        for path in itertools.product(range(len(own)), repeat=cells)
        for plain in [own[list(path)].tolist()]
        if walks(late, path) and (not is_early or walks(early, plain))
        if obeys(plain, widths, **rules)
    }
    return control.obeying(LevelGraph.of(late, ["late"])), prices


def cases(count, levels, added, cells):
    random = np.random.default_rng([levels, added, cells])
    for _ in range(count):
        widths = random_widths(random, cells)
        grid = Grid.from_edges(np.append(0, np.cumsum(widths)))
        yield random, grid, *case(random, levels, added, cells, widths)


SHAPES = pytest.mark.parametrize("shape", [(2, 0, 7), (3, 0, 5), (2, 2, 4), (2, 1, 5)])


@SHAPES
def test_the_forms_accept_the_same_schedules(shape):
    for random, grid, control, prices in cases(40, *shape):
        every = range(len(control.levels))
        paths = np.array(list(itertools.product(every, repeat=grid.cells)))
        switching = control.switching(grid)
        for form in (by_check, by_automaton, by_graph):
            assert set(map(tuple, form(switching, paths))) == set(prices), form.__name__
        expected = [prices.get(tuple(path), np.inf) for path in paths]
        assert switching.charge(paths) == pytest.approx(expected)

        starts = np.union1d(0, random.choice(grid.cells, 3))
        coarse = np.array(list(itertools.product(every, repeat=len(starts))))
        fine = coarse.repeat(np.diff(starts, append=grid.cells), axis=1)
        expected = [prices.get(tuple(path), np.inf) for path in fine]
        assert control.switching(grid.merged(starts)).charge(coarse) == pytest.approx(expected)

        completed = control.completed(paths)
        assert np.array_equal(control.own_path(completed), control.own_path(paths))
        possible = {tuple(control.own_path(np.array(path))) for path in prices}
        for path, found in zip(paths, completed, strict=True):
            assert (tuple(found) in prices) == (tuple(control.own_path(path)) in possible)
            assert tuple(path) not in prices or tuple(path) == tuple(found)


@pytest.mark.parametrize("backend", [Bellman, Milp])
@pytest.mark.parametrize("shapes", [[(2, 0)], [(3, 1)], [(2, 1), (2, 0)]])
def test_subproblems_equal_enumeration(backend, shapes):
    random, cells = np.random.default_rng(len(shapes)), 4 if len(shapes) > 1 else 5
    sizes, index = [sum(shape) for shape in shapes], np.arange(cells)
    modes = np.array(list(itertools.product(*map(range, sizes))))
    for _ in range(30):
        widths = random_widths(random, cells)
        grid = Grid.from_edges(np.append(0, np.cumsum(widths)))
        controls, each = zip(
            *(case(random, *shape, cells, widths) for shape in shapes), strict=True
        )
        prices = {
            tuple(np.ravel_multi_index(parts, sizes)): sum(map(dict.get, each, parts))
            for parts in itertools.product(*each)
        }
        moves = Transitions([control.switching(grid) for control in controls], modes)
        paths, cost = np.array(list(prices)), random.normal(size=(cells, len(modes)))
        current = random.choice(paths) if prices else 0 * index
        usage = np.abs(modes - modes[current, None]).sum(axis=2)
        solver = backend(Subproblem(cost, usage, moves, current), Limits())
        if not prices:
            assert solver.solve(None) is None
            continue
        values = cost[index, paths].sum(axis=1) + list(prices.values())
        for budget in (None, 4, 2, 0):
            within = usage[index, paths].sum(axis=1) <= (np.inf if budget is None else budget)
            path = solver.solve(budget)
            assert tuple(path) in map(tuple, paths[within])
            found = cost[index, path].sum() + prices[tuple(path)]
            assert found == pytest.approx(values[within].min())


@SHAPES
def test_rounding_deviates_least_in_the_own_level(shape):
    for random, grid, control, prices in cases(20, *shape):
        relaxed = random.random((grid.cells, control.levels.shape[1]))
        switching = control.switching(grid)
        path = Rounding(relaxed, control.levels, grid.weights, switching, None, Limits()).closest()
        deviations = {
            each: np.abs(((control.levels[each, 0] - relaxed[:, 0]) * grid.weights).cumsum()).max()
            for each in prices
        }
        assert (path is None) == (not prices)
        assert not prices or deviations[tuple(path)] == pytest.approx(min(deviations.values()))


def test_a_year_has_few_layers_and_no_dead_ends():
    # The nodes count the cells at level 1, in three; node 3 is a copy of 0, and node 4 a dead end.
    counting = np.array([[3, 1, 4], [1, 2, -1], [2, 0, -1], [0, 1, -1], [4, 4, 4]])
    closing = np.where(np.isin(counting, [0, 3]), 0, -1)
    graph = LevelGraph.of([counting] * 8759 + [closing], ["a multiple of three"])
    assert (graph.width, graph.used_levels().tolist()) == (3, [True, True, False])
    assert len(graph.layers) <= 8

    switching = as_control(3, {}).obeying(graph).switching(Grid.from_edges(np.arange(8761.0)))
    with pytest.raises(MemoryLimitError, match="memory_limit"):
        rule_graph.build(Transitions([switching], np.arange(3)[:, None]), 8760, Limits(1e6))
