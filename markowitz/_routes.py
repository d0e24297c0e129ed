"""A method per route. Subclasses say only where the work is done."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature
from types import MethodType
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, TypeAdapter

from api_schemas.jobs import JobResult, JobState
from api_schemas.results import BatchResponse
from api_schemas.risk_models import StoredRiskModel
from markowitz._boundary import public_call
from markowitz._requests import Prepared, prepare
from markowitz.answers import Answer, Axes, Frontier, Plan, Portfolio, Report, Study
from markowitz.errors import MarkowitzError, error_for, warn_of
from service.api.operations.catalog import BY_NAME, OPTIMIZE
from service.api.operations.records import Batch, Lookup, Posted, Submission
from service.api.writing.problems import write_notices
from service.reports.aim import Aim

Kind = TypeVar("Kind", bound=Answer)


class _Route(Generic[Kind]):
    """A method whose keyword arguments, and their help, are those of an operation's request."""

    def __init__(self, name: str, kind: type[Kind], waits: bool = False) -> None:
        operation = BY_NAME[name]
        assert isinstance(operation, Posted)
        self._operation, self._kind, self._waits = operation, kind, waits

    def __set_name__(self, owner: type, name: str) -> None:
        def call(routes: "Routes", /, **fields: Any) -> Kind:
            return routes._answer(self._operation, self._kind, fields, self._waits)

        known = self._operation.request.model_fields
        said = (f"{name}: {' '.join((x.description or '').split())}" for name, x in known.items())
        summary = self._operation.summary + ", and wait for its result" * self._waits
        call.__name__, call.__qualname__ = name, f"{owner.__name__}.{name}"
        call.__doc__ = "\n".join((f"{summary}: {self._operation.route}.\n", *said))
        parameters = [Parameter("self", Parameter.POSITIONAL_ONLY)]
        parameters += [Parameter(field, Parameter.KEYWORD_ONLY, default=...) for field in known]
        vars(call)["__signature__"] = Signature(parameters, return_annotation=self._kind)
        self._call = call

    def __get__(self, routes: "Routes | None", owner: type | None = None) -> Callable[..., Kind]:
        return MethodType(self._call, owner if routes is None else routes)


class Routes(ABC):
    optimize = _Route("optimize", Portfolio)
    optimize_plan = _Route("optimize_plan", Plan)
    frontier = _Route("frontier", Frontier)
    rebalance = _Route("rebalance", Portfolio)
    store_risk_model = _Route("store_risk_model", Answer)
    estimate_covariance = _Route("estimate_covariance", Answer)
    estimate_mean = _Route("estimate_mean", Answer)
    winsorize = _Route("winsorize", Answer)
    gaussianize = _Route("gaussianize", Answer)
    combine_means = _Route("combine_means", Answer)
    black_litterman = _Route("black_litterman", Answer)
    estimate_costs = _Route("estimate_costs", Answer)
    synthetic_forecast = _Route("synthetic_forecast", Answer)
    submit_backtest = _Route("submit_backtest", Answer)
    submit_calibration = _Route("submit_calibration", Answer)
    submit_tuning = _Route("submit_tuning", Answer)
    backtest = _Route("submit_backtest", Study, waits=True)
    calibrate = _Route("submit_calibration", Study, waits=True)
    tune = _Route("submit_tuning", Study, waits=True)

    def optimize_batch(
        self, requests: Sequence[Mapping[str, Any]]
    ) -> list[Portfolio | MarkowitzError]:
        """Each request has the arguments of `optimize`. One that fails gives its error instead."""
        outcomes: dict[int, Portfolio | MarkowitzError] = {}
        ready = {}
        for index, fields in enumerate(requests):
            try:
                ready[index] = self._prepare(OPTIMIZE, fields)
            except MarkowitzError as error:
                outcomes[index] = error
        batch = BY_NAME["optimize_batch"]
        assert isinstance(batch, Batch)
        with public_call():
            answers = self._send_batch(batch, [prepared.body for prepared in ready.values()])
        for (index, prepared), item in zip(ready.items(), answers.results, strict=True):
            outcomes[index] = (
                error_for(item.error) if item.error else _labelled(Portfolio, item.result, prepared)
            )
        return [outcomes[index] for index in sorted(outcomes)]

    def list_risk_models(self, *, limit: int | None = None, after: str | None = None) -> Answer:
        """A page of the stored models, newest first."""
        return Answer(self._get("list_risk_models", limit=limit, after=after), Axes())

    def get_risk_model(self, id: str) -> Answer:
        return Answer(self._stored_model(id), Axes())

    def delete_risk_model(self, id: str) -> None:
        self._get("delete_risk_model", id=id)

    def list_jobs(
        self, *, state: JobState | None = None, limit: int | None = None, after: str | None = None
    ) -> Answer:
        """A page of the jobs, newest first."""
        return Answer(self._get("list_jobs", state=state, limit=limit, after=after), Axes())

    def get_job(self, id: str) -> Answer:
        return Answer(self._get("get_job", id=id), Axes())

    def delete_job(self, id: str) -> Answer:
        """Cancels an open job, and deletes one that has ended."""
        return Answer(self._get("delete_job", id=id), Axes())

    def get_job_result(self, id: str) -> Study:
        warn_of((result := self._result(id)).warnings)
        return Study(result, Axes())

    def get_job_report(self, id: str) -> Report:
        return Report(self._get("get_job_report", id=id).decode())

    def _result(self, id: str) -> JobResult:
        return TypeAdapter(JobResult).validate_json(self._get("get_job_result", id=id))

    def _stored_model(self, id: str) -> StoredRiskModel:
        model: StoredRiskModel = self._get("get_risk_model", id=id)
        return model

    def _get(self, name: str, **parameters: Any) -> Any:
        operation = BY_NAME[name]
        assert isinstance(operation, Lookup)
        with public_call():
            return self._look_up(operation, {k: v for k, v in parameters.items() if v is not None})

    def _prepare(self, operation: Posted[Any], fields: Mapping[str, Any]) -> Prepared:
        with public_call():
            return prepare(operation.request, fields, self._stored_model)

    def _answer(
        self, operation: Posted[Any], kind: type[Kind], fields: dict[str, Any], waits: bool
    ) -> Kind:
        prepared = self._prepare(operation, fields)
        with public_call():
            if waits and isinstance(operation, Submission):
                return _labelled(kind, self._run(operation, prepared.body), prepared)
            return _labelled(kind, self._send(operation, prepared.body), prepared)

    @abstractmethod
    def _send(self, operation: Posted[Any], body: bytes) -> BaseModel: ...

    @abstractmethod
    def _send_batch(self, operation: Batch[Any], bodies: list[bytes]) -> BatchResponse: ...

    @abstractmethod
    def _run(self, operation: Submission[Any], body: bytes) -> JobResult: ...

    @abstractmethod
    def _look_up(self, operation: Lookup[Any], parameters: dict[str, Any]) -> Any:
        """The answer's schema; or its bytes, if it is a job's result or report."""


def _labelled(kind: type[Kind], raw: Any, prepared: Prepared) -> Kind:
    notices = write_notices(prepared.notices)
    if hasattr(raw, "warnings"):
        notices = raw.warnings = notices + raw.warnings
    warn_of(notices)
    document = prepared.document
    assets = document.get("assets", ())
    return kind(raw, Axes(prepared.labels, assets, prepared.dates, Aim.of(document)))
