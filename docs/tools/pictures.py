"""Draw the pictures of the manual into docs/images: all, or those named on the command line."""

import io
import os
import re
import runpy
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo
from PIL import Image

from pyomo_tvint import compare, plot

DOCS = Path(__file__).resolve().parent.parent
EXAMPLES = DOCS.parent / "examples"


def build(example, **arguments):
    return runpy.run_path(str(EXAMPLES / f"{example}.py"))["build"](**arguments)


def tutorial():
    """The figure that the page draws."""
    names, home = {}, Path.cwd()
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.S)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for block in blocks:
            exec(block, names)
            if "plot(m," in block:
                break
        os.chdir(home)
    return plot(names["m"], data=names["data"]["price"])


def figure_of(name):
    if name == "tutorial":
        return tutorial()
    if name == "dp_against_milp":
        model = build("lotka_volterra", cells=256)
        figure = plot(compare(model, refine=False, polish=False, max_iter=8))
        figure.axes[0].set_title("")  # it holds for one machine only
        return figure
    model = build("../benchmarks/models/chp", hours=8760) if name == "year" else build(name)
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(model))
    return plot(model)


if __name__ == "__main__":
    for name in sys.argv[1:] or [
        "tutorial",
        "year",
        *sorted(path.stem for path in EXAMPLES.glob("*.py")),
    ]:
        picture = io.BytesIO()
        figure_of(name).savefig(picture, dpi=90)
        few_colours = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        few_colours.save(DOCS / "images" / f"{name}.png", optimize=True)
