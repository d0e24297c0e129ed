"""Settings, worker processes, the database and jobs."""
