"""A process's access to everything stored."""

from service.runtime.settings import Settings
from service.runtime.store.database import Database
from service.runtime.store.jobs import JobStore
from service.runtime.store.models import ModelStore


class Storage:
    def __init__(self, settings: Settings) -> None:
        self.database = Database(
            settings.database_url.get_secret_value(), settings.database_timeout_seconds
        )
        self.models = ModelStore(self.database, settings)
        self.jobs = JobStore(self.database, settings)
