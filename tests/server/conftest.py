import pytest

from benchmarks.instances import factor_instance
from tests.support.calls import encode
from tests.support.server import Server


@pytest.fixture(scope="module")
def server(tmp_path_factory, request):
    """One per file, with that file's SETTINGS."""
    with Server(
        tmp_path_factory.mktemp("server"), **getattr(request.module, "SETTINGS", {})
    ) as one:
        yield one


@pytest.fixture(scope="session")
def slow_request():
    """Many seconds of work for Clarabel."""
    request = factor_instance(12_000, 100, seed=0, impact=True).request()
    return encode(request | {"options": {"solver": "clarabel"}})
