import os

import jax
import pytest

import jaxpricer as jp
from jaxpricer.engines.grid.engine import GridEngine

os.environ.setdefault("JAXPRICER_COMPILE", "quick")  # the other scripts of CI run on full code
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that compile too much for the quick run")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share compiled code share a worker."""
    slow = [] if config.getoption("--slow") else [item for item in items if item.get_closest_marker("slow")]
    config.hook.pytest_deselected(items=slow)
    items[:] = [item for item in items if item not in slow]
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One for the whole run, shared with the commands that tests start."""
    root = tmp_path_factory.getbasetemp()
    folder = os.environ.get("JAXPRICER_TEST_CACHE") or str(
        (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "cache"
    )
    os.environ["JAXPRICER_CACHE_DIR"] = folder
    jp.enable_cache()


@pytest.fixture
def without_grid(monkeypatch):
    """`auto` then simulates even the small models, for which there are exact prices to hold it to."""
    monkeypatch.setattr(GridEngine, "supports", lambda *_: False)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Every kernel is mapped into memory, and the system limits the number of maps."""
    yield
    jax.clear_caches()
