"""A worker's side of a request: bytes in, bytes out."""

import time
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel

from api_schemas import forecasts as estimators
from api_schemas.optimize import FrontierRequest, OptimizeRequest
from api_schemas.risk_models import RiskModelUpload
from service.api.messages import Body, Reply, unexpected_error
from service.api.operations import forecasts, studies
from service.api.operations.optimize import run_frontier, run_optimize
from service.api.operations.risk_models import run_upload
from service.api.reading.body import load, split_batch
from service.api.reading.document import Schema, read
from service.api.writing.records import write_job
from service.errors import InvalidInputError, MarkowitzError, TooLargeError
from service.model.risk import NamedRiskModel
from service.runtime.logs import configure_logging, safe_trace
from service.runtime.model_cache import ModelCache
from service.runtime.pool import end_process_after
from service.runtime.settings import Settings
from service.runtime.store.storage import Storage
from service.solvers.solution import Deadline

_GRACE_SECONDS = 0.3  # for code that watches the deadline to stop by itself
_PLAIN: dict[str, tuple[type[BaseModel], Callable[[Any], BaseModel]]] = {
    "estimate_covariance": (estimators.CovarianceRequest, forecasts.run_covariance),
    "winsorize": (estimators.WinsorizeRequest, forecasts.run_winsorize),
    "gaussianize": (estimators.MeanRequest, forecasts.run_gaussianize),
    "combine_means": (estimators.CombineRequest, forecasts.run_combine),
    "estimate_costs": (estimators.CostsRequest, forecasts.run_costs),
    "synthetic_forecast": (estimators.SyntheticRequest, forecasts.run_synthetic),
}


class _Worker:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.storage = settings, Storage(settings)
        self.models = ModelCache(self.storage.models, settings.model_cache_bytes)


_worker: _Worker


def set_up(settings: Settings) -> None:
    global _worker
    configure_logging(settings.log_level)
    _worker = _Worker(settings)


def handle(operation: str, tenant: str, body: Body) -> Reply:
    call = _Call(tenant, body)
    end_process_after(
        max(_worker.settings.time_limit_seconds, _worker.settings.max_time_limit_seconds)
    )
    try:
        answer = call.run(operation)
        if answer is not None:
            call.reply.body = answer.__pydantic_serializer__.to_json(answer)
            call.lap("write")
    except MarkowitzError as error:
        call.reply.refuse(error)
    except MemoryError:
        call.reply.refuse(TooLargeError("The request needs more memory than a worker has."))
    except Exception as error:
        call.reply.refuse(unexpected_error()).trace = safe_trace(error)
    finally:
        end_process_after(0)
    return call.reply


class _Call:
    def __init__(self, tenant: str, body: Body) -> None:
        self.reply = Reply()
        self._tenant, self._body, self._clock = tenant, body, time.perf_counter()

    def lap(self, name: str) -> None:
        now = time.perf_counter()
        self.reply.seconds[name], self._clock = now - self._clock, now

    def run(self, operation: str) -> BaseModel | None:
        reply, storage = self.reply, _worker.storage
        answer: BaseModel
        if operation == "optimize":
            request = self._read(OptimizeRequest)
            answer = result = run_optimize(request, self._lookup, self._deadline(request))
            reply.solver, reply.fallbacks = result.solver.name, result.solver.fallbacks
            if result.solver.name != "structured":
                reply.cache_hits["compiled_problem"] = result.solver.cached
        elif operation == "frontier":
            sweep = self._read(FrontierRequest)
            answer = run_frontier(sweep, self._lookup, self._deadline(sweep))
        elif operation == "optimize_batch":
            reply.items = split_batch(self._bytes())
            return None
        elif operation == "store_risk_model":
            answer = model = run_upload(self._read(RiskModelUpload), storage.models, self._tenant)
            reply.status, reply.location = 201, f"/risk-models/{model.id}"
        elif operation.startswith("submit_"):
            kind, data = operation.removeprefix("submit_"), self._bytes()
            studies.prepare(kind, data)
            answer = job = write_job(storage.jobs.submit(self._tenant, kind, data))
            reply.status, reply.location = 202, f"/jobs/{job.id}"
        elif operation == "black_litterman":
            views = self._read(estimators.BlackLittermanRequest)
            answer = forecasts.run_black_litterman(views, self._lookup)
        else:
            schema, run = _PLAIN[operation]
            answer = run(self._read(schema))
        end_process_after(_worker.settings.max_time_limit_seconds)
        self.lap("solve")
        return answer

    def _bytes(self) -> bytes:
        return load(self._body, _worker.settings.max_body_bytes)

    def _read(self, schema: type[Schema]) -> Schema:
        request = read(schema, self._bytes())
        self.lap("parse")
        return request

    def _lookup(self, model_id: str) -> NamedRiskModel:
        model, self.reply.cache_hits["risk_model"] = _worker.models.get(self._tenant, model_id)
        return model

    def _deadline(self, request: OptimizeRequest) -> Deadline:
        settings, asked = _worker.settings, request.options.time_limit_seconds
        if asked and asked > settings.max_time_limit_seconds:
            detail = f"This server allows at most {settings.max_time_limit_seconds:g} seconds."
            raise InvalidInputError(detail, "/options/time_limit_seconds")
        seconds = asked or settings.time_limit_seconds
        end_process_after(seconds + _GRACE_SECONDS)
        return Deadline.after(seconds)
