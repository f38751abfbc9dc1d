import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Machine code goes to a folder of this run, which its worker processes share."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLOWTAPE_CACHE", str(folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder))
        yield
