"""Jobs. Their results are in `backtest_results`, and can be imported from here too."""

import datetime
from typing import Literal

from api_schemas.backtest_results import (
    BacktestResult,
    CalibratedPriority,
    CalibrationResult,
    Event,
    JobResult,
    LimitSeries,
    Metrics,
    OutlookQuantile,
    Run,
    Search,
    Series,
    StudyResult,
    Trial,
    TuningResult,
    YearMetrics,
)
from api_schemas.common import Response, omitted
from api_schemas.problems import Problem

__all__ = [
    "BacktestResult",
    "CalibratedPriority",
    "CalibrationResult",
    "Event",
    "Job",
    "JobKind",
    "JobResult",
    "JobState",
    "LimitSeries",
    "Metrics",
    "OutlookQuantile",
    "Run",
    "Search",
    "Series",
    "StudyResult",
    "Trial",
    "TuningResult",
    "YearMetrics",
]

JobKind = Literal["backtest", "calibration", "tuning"]
JobState = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Job(Response):
    """Work that was accepted, and is kept until it expires."""

    id: str
    """For the /jobs routes."""
    kind: JobKind
    """What was asked for."""
    state: JobState
    """The last three are final."""
    progress: float
    """The share done, from 0 to 1."""
    attempts: int
    """How often it was started; more than once after a crash."""
    created_at: datetime.datetime
    """When it was accepted."""
    expires_at: datetime.datetime | None
    """When it and its result are deleted; null until it ends."""
    error: Problem | None = omitted()
    """Why it failed."""
    version: str
    """The version of the service that answered."""
