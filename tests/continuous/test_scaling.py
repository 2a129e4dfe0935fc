import numpy as np
import pytest
from scipy import sparse

from pyomo_tvint.continuous.linear_program import LinearProgram
from pyomo_tvint.continuous.scaling import scales_of


def store(cells=30, big=6.0, top=12.0, keeps=1.0, demand=2.0, first=6.0):
    """The columns are on, flow and level. Flows and levels are of about size 5."""
    each, none = sparse.identity(cells), np.zeros(cells)
    change = sparse.eye(cells, cells + 1, 1) - keeps * sparse.eye(cells, cells + 1)
    matrix = sparse.bmat([[None, -each, change], [-big * each, each, None]], "csr")
    return LinearProgram(
        cost=np.ones(3 * cells + 1),
        offset=0.0,
        lower=np.r_[none, none, first, none],
        upper=np.r_[none + 1, none + np.inf, first, none + top],
        is_integer=np.arange(3 * cells + 1) < cells,
        matrix=matrix,
        row_lower=np.r_[none - demand, none - np.inf],
        row_upper=np.r_[none - demand, none],
    )


STORES = {
    "plain": {},
    "big M": {"big": 1e9},
    "unused bound": {"top": 1e12},
    "both": {"big": 1e9, "top": 1e15},
    "no bound": {"big": 1e9, "top": np.inf},
    "no demand": {"demand": 0.0, "first": 0.0, "top": 1e9},
    "long decay": {"cells": 3000, "keeps": 0.6, "demand": 0.0, "top": np.inf},
    "noise as the only demand": {"demand": 0.0, "first": 1e-12},
    "noise among demands": {"demand": np.where(np.arange(30) % 9, 2.0, 1e-15)},
}


@pytest.mark.parametrize("name", STORES)
def test_the_scales_are_the_sizes_of_the_variables(name):
    program = store(**STORES[name])
    row, column = scales_of(program)
    assert np.all(column[program.is_integer] == 1)
    sizes = np.append(1 / row, column[~program.is_integer & (program.lower < program.upper)])
    assert sizes.min() >= 0.5 and sizes.max() <= 64
    assert np.all(np.log2(sizes) % 1 == 0)


@pytest.mark.parametrize("name", STORES)
def test_the_scaled_program_does_not_depend_on_the_units(name):
    program, random = store(**STORES[name]), np.random.default_rng(0)
    by_row, unit = (10 ** random.uniform(-12, 12, size) for size in program.matrix.shape)
    unit[program.is_integer] = 1
    other = program._replace(
        lower=program.lower / unit,
        upper=program.upper / unit,
        matrix=(sparse.diags(by_row) @ program.matrix @ sparse.diags(unit)).tocsr(),
        row_lower=program.row_lower * by_row,
        row_upper=program.row_upper * by_row,
    )
    (row, column), (other_row, other_column) = scales_of(program), scales_of(other)
    ratios = np.append(other_row * by_row / row, other_column * unit / column)
    assert np.abs(np.log2(ratios)).max() <= 1


def test_a_program_without_rows_is_scaled_by_its_bounds():
    program = store(cells=1)
    row, column = scales_of(program.without_rows(np.arange(2)))
    assert len(row) == 0 and column.tolist() == [1, 1, 8, 16]
