import gc
import os
import signal

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Machine code goes to a folder of this run, which its worker processes share."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLOWTAPE_CACHE", str(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder))
        patch.setenv("XDG_STATE_HOME", str(folder))  # where the receipts of outputs go
        yield


@pytest.fixture(scope="session", autouse=True)
def answers_ctrl_c():
    """A run that was started in the background ignores SIGINT, which the tests of Ctrl-C send."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_addoption(parser):
    parser.addoption(
        "--trials", type=int, default=1, help="run the tests on random inputs this many times over"
    )
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("slow"):
        pytest.skip("slow: give --slow")


def pytest_generate_tests(metafunc):
    """A test marked `seeds(n)` is run for each `seed` below n, or below that many times --trials."""
    if mark := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", range(mark.args[0] * metafunc.config.getoption("trials")))


def pytest_configure(config):
    # Before any test module is imported. Child processes inherit it; set it to 0 to run what users run.
    os.environ.setdefault("FLOWTAPE_CHECK_INDICES", "1")
    gc.set_threshold(50_000, 20, 50)  # a long run holds millions of objects, and each search visits them all
    config.addinivalue_line("markers", "seeds(n): run for n seeds")
    config.addinivalue_line("markers", "slow: run only with --slow")


@pytest.fixture
def as_bytecode(monkeypatch):
    """For tests of calculus on long tapes, whose time would go into making machine code that runs once."""
    monkeypatch.setattr("adjoint.plan.tiering._SMALL_PLANT", -1)


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    import chromium

    with chromium.started(tmp_path_factory.mktemp("profile")) as started:
        yield started
