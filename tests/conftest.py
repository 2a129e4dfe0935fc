import logging
import os
import signal

import highspy
import pytest
from support import called_kernels

from pyomo_tvint.runtime import signatures

os.environ["MPLBACKEND"] = "Agg"
# A shell's background job ignores Ctrl-C, and the solver respects that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def fresh_highs():
    """HiGHS refuses a run with other `threads` than an earlier test's run had."""
    highspy.Highs.resetGlobalScheduler(True)


@pytest.fixture(autouse=True)
def refuted_bounds():
    """A bound that a schedule refutes fails the test, unless the test takes it from this list."""
    refuted, logger = [], logging.getLogger("pyomo_tvint")

    def note(record):
        if hasattr(record, "refuted_bound"):
            refuted.append(record.getMessage())
        return True

    logger.addFilter(note)
    yield refuted
    logger.removeFilter(note)
    assert not refuted, refuted


def pytest_addoption(parser):
    parser.addoption(
        "--record-signatures",
        action="store_true",
        help="add the kernels that the tests call to runtime/signatures.txt; empty that file first",
    )


def pytest_sessionfinish(session):
    if session.config.getoption("--record-signatures"):
        lines = {*signatures.listed(), *called_kernels()}
        signatures.LIST.write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")
