"""Stored models and jobs as schemas."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

from api_schemas.jobs import Job
from api_schemas.problems import Problem
from api_schemas.risk_models import StoredRiskModel
from service import __version__

if TYPE_CHECKING:
    from service.runtime.store.jobs import JobRecord
    from service.runtime.store.models import ModelRecord


def write_model(
    record: "ModelRecord", assets: list[str], factors: list[str], scenarios: int | None
) -> StoredRiskModel:
    return StoredRiskModel(
        id=record.id,
        kind="factor" if factors else "dense",
        assets=assets,
        factors=factors,
        scenarios=scenarios,
        size_bytes=record.size_bytes,
        created_at=datetime.fromtimestamp(record.created_at, UTC),
        expires_at=datetime.fromtimestamp(record.expires_at, UTC),
        warnings=[],
        version=__version__,
    )


def write_job(record: "JobRecord") -> Job:
    error = Problem.model_validate_json(record.error) if record.error else None
    return Job.model_validate(vars(record) | {"error": error, "version": __version__})
