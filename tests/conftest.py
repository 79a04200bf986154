"""Fixtures and settings shared by all tests."""

import gc

import matplotlib
import pytest
from headers import Compiled
from helpers import oscillators
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_configure(config):
    # In setup.cfg this line would import the package before coverage starts.
    config.addinivalue_line("filterwarnings", "error::ensemble_ctrl.EnsembleWarning")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all that the imports have made


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


@pytest.fixture
def paper():
    """The paper's widely spread oscillators."""
    return oscillators([-4, -2, 0, 2, 4])


@pytest.fixture(params=[0, 0.1], ids=["continuous", "discrete"])
def dt(request):
    return request.param


@pytest.fixture
def compiled(tmp_path_factory):
    return lambda design, **options: Compiled(tmp_path_factory.mktemp("header"), design, **options)
