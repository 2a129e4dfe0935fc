"""The README, the manual, the examples and the benchmarks run, and say what is so."""

import configparser
import inspect
import re
import runpy
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from support import called_kernels

import pyomo_tvint
from benchmarks import __main__ as benchmarks
from benchmarks import paper
from benchmarks.models import building
from pyomo_tvint.runtime import signatures
from pyomo_tvint.solvers.options import _OPTIONS
from pyomo_tvint.solvers.plugin import _EXTRA_INFO

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))


def text_of(name):
    return (ROOT / name).read_text("utf-8")


def blocks_of(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def first_cells(name):
    """The names in the first column of the page's tables."""
    return set(re.findall(r"`(\w+)", " ".join(re.findall(r"^\|(.*?)\|", text_of(name), re.M))))


@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_prints_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks_of(page))
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    output = capsys.readouterr().out
    assert output
    for promised in re.findall(r"print\(.*  # prints (.*)", code):
        assert promised in output
    if page.name == "troubleshooting.md":
        assert " ".join(blocks_of(page, "text")[0].split()) in output
    if page.name == "tutorial.md":
        sample, printed = blocks_of(page, "text")
        assert text_of("pyomo_tvint/sample_prices.csv").startswith(sample)
        assert printed in output
        header, *rows = (tmp_path / "schedule.csv").read_text().splitlines()
        assert (header, len(rows)) == ("time,engine,power,boiler,store,price,demand", 72)
        assert (tmp_path / "schedule.png").exists()


def test_the_log_that_the_manual_explains_has_the_form_of_a_real_one(capsys):
    pyo.SolverFactory("tvint_tr").solve(building.build(), tee=True, options={"rel_gap": 0.9})
    real, (shown,) = capsys.readouterr().out, blocks_of("docs/options.md", "text")
    found, schedules, methods, _ = shown.split("\n\n")
    for part in found, schedules.splitlines()[0], methods.splitlines()[0]:
        assert part in real


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_option_result_keyword_and_name_is_documented():
    common = {"time_limit", "threads", "tee", "load_solutions"}
    assert {*_OPTIONS, *common, *_EXTRA_INFO} - first_cells("docs/options.md") == set()
    keywords = set(inspect.signature(pyomo_tvint.TVControl.__init__).parameters)
    assert keywords - first_cells("docs/modelling.md") == {"self", "index_sets", "name", "doc"}
    assert set(pyomo_tvint.__all__) == first_cells("docs/api.md")
    rendered = re.findall(r"^::: pyomo_tvint\.(\w+)$", text_of("docs/api.md"), re.MULTILINE)
    assert {*rendered, "__version__"} == set(pyomo_tvint.__all__)


def test_every_page_and_example_is_listed():
    for page in ROOT.glob("docs/*.md"):
        assert f": {page.name}\n" in text_of("mkdocs.yml")
        assert f"(docs/{page.name}) |" in text_of("README.md")
    for example in EXAMPLES:
        assert f"(../examples/{example.name})" in text_of("docs/gallery.md")
        assert f"(images/{example.stem}.png)" in text_of("docs/gallery.md")


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {pyomo_tvint.__version__}\n" in text_of("CITATION.cff")
    assert re.search(r"^## (.*)", text_of("CHANGELOG.md"), re.M)[1] == pyomo_tvint.__version__


def test_the_wheel_gets_every_file_of_the_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    package = ROOT / "pyomo_tvint"
    assert all((module.parent / "__init__.py").exists() for module in package.rglob("*.py"))
    files = (path for path in package.rglob("*.*") if "__pycache__" not in path.parts)
    data = {path.relative_to(package).as_posix() for path in files if path.suffix != ".py"}
    assert data == set(setup["options.package_data"]["pyomo_tvint"].split(", "))


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"&& (pytest.*?) +#", text_of("README.md"))[1]
    assert command in text_of(".ci/run").splitlines()


EXPECTED = {
    "dp_against_milp": r"64 +\d+ +True",
    "electrolyser": r"(?s)J = 13774\.19, with a proved gap of 0\.[0-4].*off.*standby",
    "existing_milp": r"optimal: J = 4\d{3}\.\d+, by the recursion",
    "generator_set": r"J = 20[45]\.\d litres",
    "goddard_rocket": r"J = 0\.3[78]\d+, in a flight of 0\.1[789]",
    "heat_equation": r"J = 0\.04\d+\nleft: stage",
    "heat_pump": r"stayed between (19\.[89]|20\.)\d+ and 2[012]",
    "lotka_volterra": r"(?s)J = 0\.6836.*Locally optimal.*back ends agree",
    "lotka_volterra_multimode": r"J = 0\.93",
    "signal_reconstruction": r"J = 4\.5[23]\d+e-03",
    "solph_plant": r"J = \d+\.\d+, with \d+ starts",
    "van_der_pol": r"J = 1\.29",
    "water_network": r"J = 216\.\d+\nlarge",
}
SHORTER = {"dp_against_milp": ["64"], "heat_pump": ["1"]}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, monkeypatch, capsys, pytestconfig):
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(sys, "argv", [example.name, *SHORTER.get(example.stem, [])])
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(EXPECTED[example.stem], capsys.readouterr().out)
    if not pytestconfig.getoption("--record-signatures"):
        assert called_kernels() <= set(signatures.listed()), "run pytest --record-signatures"


@pytest.mark.parametrize("part", benchmarks.PARTS)
@pytest.mark.slow
def test_the_benchmarks_run(part, capsys, tmp_path):
    benchmarks.main([part, "--quick", "--plot", str(tmp_path / "speed.png")])
    printed = capsys.readouterr().out
    assert "|---" in printed or part == "nonlinear"  # that part needs the user's files
    assert ("| 1 | 2 of 2 |" in printed) or part != "quality"
    assert (tmp_path / "speed.png").exists() == (part == "speed")


@pytest.mark.slow
def test_the_papers_study_runs(capsys):
    paper.main(["--starts", "1", "--largest", "512"])
    assert len(re.findall(r"\| TR, refined \| 512 \| 0\.", capsys.readouterr().out)) == 2
