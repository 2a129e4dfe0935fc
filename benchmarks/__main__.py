"""Measure speed and quality, and print the tables of docs/benchmarks.md."""

import argparse
import os
import platform
from importlib.metadata import version

from . import models
from .ablation import ablation
from .existing import existing
from .fleets import fleets
from .nonlinear import nonlinear
from .peers import peers
from .plants import plants
from .quality import constraints, quality
from .recursion import recursion
from .rivals import rivals
from .rounding import rounding
from .scaling import scaling
from .subproblems import limits, speed
from .workloads import first_solve, workloads

_QUALITY = quality, constraints, plants, peers, nonlinear, existing, fleets, ablation
_SPEED = recursion, speed, limits, scaling, first_solve, workloads, rivals, rounding
PARTS = {part.__name__: part for part in (*_SPEED, *_QUALITY)}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument(
        "--subproblems",
        default=os.environ.get("TVINT_SUBPROBLEMS"),
        help="trs4slip's published instances as an .npz file; by default $TVINT_SUBPROBLEMS",
    )
    parser.add_argument(
        "--models",
        nargs="+",
        choices=models.NAMES,
        metavar="NAME",
        help="only these of benchmarks/models, in 'plants', 'peers', 'fleets' and 'ablation'",
    )
    parser.add_argument(
        "--nonlinear",
        nargs="+",
        default=os.environ.get("TVINT_NONLINEAR", "").split(os.pathsep),
        metavar="PATH",
        help="model files, or folders of them, for 'nonlinear'; by default $TVINT_NONLINEAR",
    )
    parser.add_argument("--seconds", type=float, default=60, help="for each solve of 'nonlinear'")
    parser.add_argument("--seeds", type=int, default=3, help="how many, in 'plants'")
    parser.add_argument("--units", type=int, nargs="+", default=[30, 300, 3000], help="in 'fleets'")
    parser.add_argument("--earlier", help="a checkout of an earlier version, for 'first_solve'")
    parser.add_argument("--plot", help="a file for the picture of the part 'speed'")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it all runs")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")
    names = "pyomo", "numpy", "numba", "highspy", "casadi"
    packages = (f"{name} {version(name)}" for name in names)
    print(f"{platform.machine()}, Python {platform.python_version()}, {', '.join(packages)}")
    for name in arguments.parts or PARTS:
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
