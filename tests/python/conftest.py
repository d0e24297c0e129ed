import pytest

import markowitz
from service.api.operations.context import Resources
from service.runtime.settings import Settings


@pytest.fixture(autouse=True)
def _own_database(tmp_path, monkeypatch):
    settings = Settings(database_url=f"sqlite:///{tmp_path}/markowitz.db", job_workers=1)
    resources = Resources(settings)
    monkeypatch.setitem(vars(markowitz._local), "_resources", resources)
    yield
    if "storage" in vars(resources):
        resources.storage.database.close()
