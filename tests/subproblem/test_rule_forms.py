"""The forms of each rule accept the same schedules: those that `obeys` accepts."""

import itertools

import numpy as np
import pytest
from rule_support import (
    as_control,
    by_automaton,
    by_check,
    by_graph,
    obeys,
    random_rules,
    random_widths,
)

from pyomo_tvint.problem.grid import Grid
from pyomo_tvint.problem.segments import Segments
from pyomo_tvint.subproblem.milp.formulation import formulate
from pyomo_tvint.subproblem.rules.forms import Leeway


def cases(count, levels=3, cells=5):
    """Random rules on a random grid, with all paths and the set of the admissible ones."""
    random = np.random.default_rng([levels, cells])
    paths = np.array(list(itertools.product(range(levels), repeat=cells)))
    for _ in range(count):
        widths, rules = random_widths(random, cells), random_rules(random, list(range(levels)))
        grid = Grid.from_edges(np.append(0, np.cumsum(widths)))
        admissible = {tuple(path) for path in paths.tolist() if obeys(path, widths, **rules)}
        yield as_control(levels, rules), grid, paths, admissible


def by_rows(switching, paths):
    rows = formulate(switching, paths.shape[1], exact_flow=True)
    first = paths[:, :1] if switching.previous < 0 else np.full((len(paths), 1), switching.previous)
    moves = np.stack([np.hstack([first, paths[:, :-1]]), paths], axis=2)
    flow = (moves[:, :, None] == rows.arcs).all(axis=3).reshape(len(paths), -1)
    chosen = np.eye(len(switching.jump))[paths].reshape(len(paths), -1)
    body = (rows.on_chosen @ chosen.T + rows.on_flow @ flow.T).T
    return paths[((rows.lower <= body) & (body <= rows.upper)).all(axis=1)]


@pytest.mark.parametrize(("levels", "cells"), [(2, 8), (3, 5)])
def test_the_forms_accept_the_same_schedules(levels, cells):
    for control, grid, paths, admissible in cases(80, levels, cells):
        for form in (by_check, by_automaton, by_graph, by_rows):
            accepted = set(map(tuple, form(control.switching(grid), paths)))
            assert accepted == admissible, (form.__name__, control, grid.edges)


def test_switching_times_may_move_exactly_as_far_as_the_rules_allow():
    random, refused = np.random.default_rng(0), 0
    for control, grid, _, admissible in cases(200, 2, 8):
        for path in random.permutation(sorted(admissible))[:4]:
            edges, rows = Segments.of(path[:, None])
            if len(rows) == 1:
                continue
            first = random.integers(1, len(rows))
            free = range(first, min(first + 2, len(rows)))
            low, high = np.zeros(len(free), int), np.full(len(free), grid.cells)
            leeway = Leeway(grid.edges, edges, free, low, high)
            control.switching(grid).confine(leeway, rows[:, 0])
            room = range(edges[first - 1] + 1, edges[free.stop])
            for cells in itertools.combinations(room, len(free)):
                times, moved = grid.edges[list(cells)], edges.copy()
                moved[free] = cells
                inside = np.all((low <= cells) & (cells <= high)) and all(
                    times[b] - times[a] >= gap
                    for (a, b), gap in zip(leeway.pairs, leeway.gaps, strict=True)
                )
                allowed = tuple(Segments(moved, rows).schedule()[:, 0]) in admissible
                # A switch does not leave its window, even where the next one has room.
                assert inside == allowed or (allowed and control.switch_window)
                refused += not inside
    assert refused > 100


def test_a_merged_grid_admits_exactly_the_schedules_of_the_fine_one():
    random = np.random.default_rng(1)
    for control, grid, _, admissible in cases(80, 2, 8):
        starts = np.union1d(0, random.choice(8, 5))
        paths = np.array(list(itertools.product(range(2), repeat=len(starts))))
        fine = paths.repeat(np.diff(starts, append=8), axis=1)
        accepted = control.switching(grid.merged(starts)).charge(paths) < np.inf
        assert accepted.tolist() == [tuple(path) in admissible for path in fine]


def test_states_forget_what_can_no_longer_matter():
    rules = {"min_dwell": 2, "max_dwell": {1: 3}, "max_switches": 2, "switch_window": 4}
    switching = as_control(2, rules).switching(Grid.from_edges(np.arange(13.0)))

    def after(path):
        return by_automaton(switching, np.zeros((1, len(path))))[tuple(path)]

    assert after([1, 1, 0, 0]) == after([0, 0, 0, 0])
    assert after([1, 1, 0, 0, 1]) == after([0, 0, 0, 0, 1]) != after([0, 0, 0, 1, 1])
    assert after([1, 1, 0, 0] * 3) == 0
