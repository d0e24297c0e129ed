"""Settings, worker processes, the database and jobs."""

DEFAULT_TENANT = ""
