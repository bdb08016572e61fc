import os
import shutil
import warnings
from importlib import import_module
from pathlib import Path

import pytest
from typer.testing import CliRunner

from analysis.cli import app

pytest.register_assert_rewrite("tests.contract")
# Test processes already fill the cores, and idle BLAS and OpenMP threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--mutations", type=int, default=5, help="damaged copies of each kind of file")
    parser.addoption(
        "--list-skipped", type=Path, help="write the skipped tests' names to this file"
    )


def pytest_terminal_summary(terminalreporter, config):
    if path := config.getoption("--list-skipped"):
        path.write_text(
            "".join(f"{each.nodeid}\n" for each in terminalreporter.getreports("skipped")), "utf-8"
        )


@pytest.fixture(scope="session")
def mutations(request):
    return request.config.getoption("--mutations")


def missing(what):
    """CI must run everything; elsewhere a test may lack its data or its peer."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing")


@pytest.fixture(scope="session")
def scanner_data():
    if not SHARED_DATA.is_dir():
        missing("The folder of real scanner files, ../shared/data,")
    return SHARED_DATA


@pytest.fixture(scope="session")
def peer():
    return lambda program: shutil.which(program) or missing(f"The program {program}")


@pytest.fixture(scope="session")
def peer_package():
    """Imports a module of a peer, whose own warnings are not ours to mend."""

    def imported(name):
        try:
            with warnings.catch_warnings(action="ignore"):
                return import_module(name)
        except ImportError:
            return missing(f"The package {name}")

    return imported


@pytest.fixture(scope="session")
def cli():
    """Runs the command line in this process, and checks its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="module")
def no_pictures():
    """For tests of numbers alone: drawing is most of the time that saving an audit takes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("analysis.report.plots.as_png", lambda figure: b"")
        yield
