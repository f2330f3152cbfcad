import dask
import pytest


@pytest.fixture(autouse=True)
def _one_thread(request):
    """Small partitions gain nothing from threads."""
    if "client" in request.fixturenames:
        yield
    else:
        with dask.config.set(scheduler="synchronous"):
            yield
