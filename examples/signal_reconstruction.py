"""Signal reconstruction after Leyffer and Manns: find integer steps whose blur is a cosine.

The convolution is applied by FFT outside Pyomo, and enters the objective through `functional`.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy import fft

from pyomo_tvint import TVControl


class Misfit:
    """Half the squared L2 distance between K u and f, both linear between the grid points."""

    def __init__(self, cells):
        self.width = 2 / cells
        self.length = fft.next_fast_len(2 * cells, real=True)
        self.target = 0.4 * np.cos(2 * np.pi * np.linspace(-1, 1, cells + 1))
        angle = np.pi * (self.width * np.arange(cells + 1) - 1) / np.sqrt(2)
        antiderivative = 0.1 * np.exp(-angle) * (np.sin(angle) + np.cos(angle))
        self.kernel = fft.rfft(np.diff(antiderivative), self.length)

    def __call__(self, u):
        residual = -self.target
        residual[1:] += fft.irfft(self.kernel * fft.rfft(u, self.length), self.length)[: len(u)]
        weighted = np.convolve(residual, [1, 4, 1])[1:-1]  # the mass matrix of the hat functions
        weighted[[0, -1]] -= 2 * residual[[0, -1]]
        weighted *= self.width / 6
        gradient = fft.irfft(self.kernel.conj() * fft.rfft(weighted[1:], self.length), self.length)
        return residual @ weighted / 2, gradient[: len(u)]


def build(cells=4096, beta=1e-4):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=np.linspace(-1, 1, cells + 1).tolist())
    m.signal = TVControl(time=m.t, levels=[-2, -1, 0, 1, 2], beta=beta)
    m.cost = pyo.Objective(expr=m.signal.functional(Misfit(cells)) + m.signal.penalty)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("tvint_tr").solve(model)
    pyo.assert_optimal_termination(results)
    info = results.extra_info
    print(f"J = {info.J:.4e}, F = {info.F:.4e}, TV = {info.TV:g}")
    for start, end, level in model.signal.segments():
        print(f"{start:7.3f} to {end:7.3f}: {level:2d}")
