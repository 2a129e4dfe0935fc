import numpy as np
from numba import objmode
from support import run_python

from pyomo_tvint.runtime.lean import allocating, in_place, inner


def test_constant_arguments_make_no_further_copies():
    @inner
    def put(array, place):
        array[place] = place + 1

    @in_place
    def fill(array):
        put(array, 0)
        put(array, 2)

    array = np.zeros(3)
    fill(array)
    assert array.tolist() == [1, 0, 3]
    assert len(put.signatures) == 1
    put(array, 1)  # it has no machine code that Python could call
    assert array.tolist() == [1, 2, 3]


def test_python_sees_the_arrays_of_a_kernel_without_reference_counts():
    @allocating
    def sort(array):
        with objmode():
            array.sort()

    @in_place
    def sort_tail(array):
        sort(array[1:])

    array = np.array([9.0, 3, 1, 2])
    sort_tail(array)
    assert array.tolist() == [9, 1, 2, 3]


def test_a_model_loads_only_the_kernels_that_it_needs():
    script = """
import pyomo.environ as pyo
from examples.lotka_volterra import build
from pyomo_tvint.simulation import newton, sweeps
from pyomo_tvint.subproblem.dp import core
pyo.SolverFactory("tvint_tr").solve(build(64), polish=False)
print(*(str(signature[3]) for signature in sweeps._simulate_batch.signatures))
print(newton.solve_block.signatures, core._search.signatures)
"""
    assert run_python("-c", script).split() == ["none", "[]", "[]"]
