"""The routes, on a server."""

import os
import time
import uuid
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from http import HTTPStatus
from itertools import count
from typing import Any, Self
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from api_schemas.jobs import Job, JobResult
from api_schemas.problems import Problem
from api_schemas.results import BatchResponse
from markowitz._progress import progress_bar
from markowitz._routes import Routes
from markowitz.answers import Study
from markowitz.errors import MarkowitzError, error_for
from service.api.operations.records import Batch, Lookup, Operation, Posted, Submission
from service.api.reading.document import validate

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0  # between attempts, in seconds
_FIRST_POLL, _LONGEST_POLL = 0.05, 1.0
_CONNECT_SECONDS = 10.0
_GATEWAY = (HTTPStatus.BAD_GATEWAY, HTTPStatus.SERVICE_UNAVAILABLE)


class Client(Routes):
    """The functions of this package, as methods that call the server at `url`.

    A call is tried `retries` more times if the server is overloaded or out of reach. `timeout` is
    in seconds, for one answer. `progress` shows a bar while a job is waited for; by default, in a
    terminal or a notebook. Other arguments, such as `verify`, go to `httpx.Client`.
    """

    def __init__(
        self,
        url: str,
        key: str | None = None,
        *,
        retries: int = 5,
        timeout: float | None = 660.0,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        self._retries, self._progress = retries, progress
        self._remake = partial(
            type(self), url, key, retries=retries, timeout=timeout, progress=progress, **options
        )
        waits = httpx.Timeout(timeout, connect=_CONNECT_SECONDS)
        self._key, self._own_transport = key, bool(options.keys() & {"transport", "mounts"})
        self._connect = partial(httpx.Client, base_url=url, timeout=waits, **options)
        self._by_process = {os.getpid(): self._new_http()}

    def _new_http(self) -> httpx.Client:
        http = self._connect()
        if self._key is not None:
            http.headers["Authorization"] = f"Bearer {self._key.strip()}"
        return http

    @property
    def _http(self) -> httpx.Client:
        """A forked child makes its own. On its parent's connections, the two would read each
        other's answers."""
        if (pid := os.getpid()) not in self._by_process:
            if self._own_transport:
                raise RuntimeError(
                    "This Client was made before a fork, with a transport whose connections it "
                    "cannot replace. Make a new Client and transport in this process."
                )
            self._by_process.setdefault(pid, self._new_http())
        return self._by_process[pid]

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets a client of its own, with the same settings and key."""
        return self._remake, ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if http := self._by_process.get(os.getpid()):
            http.close()

    def wait(self, id: str) -> Study:
        """A submitted job's result, once it has one."""
        self._await(self._get("get_job", id=id))
        return self.get_job_result(id)

    def _await(self, job: Job) -> None:
        pause = _FIRST_POLL
        with progress_bar(job.kind.capitalize(), self._progress) as progress:
            while job.state in ("queued", "running"):
                time.sleep(pause)
                pause, job = min(1.5 * pause, _LONGEST_POLL), self._get("get_job", id=job.id)
                progress(job.progress)
        if job.error:
            raise error_for(job.error)

    def _run(self, operation: Submission[Any], body: bytes) -> JobResult:
        job = self._send(operation, body)
        assert isinstance(job, Job)
        try:
            self._await(job)
        except KeyboardInterrupt:
            with suppress(httpx.HTTPError):  # no one has its id, so it would run for nothing
                self._http.delete(f"/jobs/{job.id}", timeout=_CONNECT_SECONDS)
            raise
        except MarkowitzError as error:
            error.add_note(f"The job's id is {job.id}.")
            raise
        return self._result(job.id)

    def _send(self, operation: Posted[Any], body: bytes) -> BaseModel:
        headers = {"Content-Type": "application/json"}
        if isinstance(operation, Submission):
            headers["Idempotency-Key"] = uuid.uuid4().hex  # so that a retry makes no second job
        response = self._request(operation, operation.path, content=body, headers=headers)
        return _parsed(operation.response, response)

    def _send_batch(self, operation: Batch[Any], bodies: list[bytes]) -> BatchResponse:
        answer = self._send(operation, b'{"requests":[%b]}' % b",".join(bodies))
        assert isinstance(answer, BatchResponse)
        return answer

    def _look_up(self, operation: Lookup[Any], parameters: dict[str, Any]) -> Any:
        validate(operation.parameters, parameters)
        segment = quote(parameters.pop("id", ""), safe="").replace(".", "%2E")
        response = self._request(operation, operation.path.format(id=segment), params=parameters)
        typed = isinstance(operation.response, type)
        return _parsed(operation.response, response) if typed else response.content

    def _request(self, operation: Operation, path: str, **content: Any) -> httpx.Response:
        for attempt in count():
            pause = _FIRST_PAUSE * 2**attempt
            try:
                response = self._http.request(operation.method, path, **content)
            except httpx.TransportError as error:
                reason = f"{type(error).__name__}: {error}"
                problem = _problem(
                    503, "unreachable", f"{self._address} did not answer ({reason})."
                )
                untried = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                # After a time-out the work may still be under way, so it is not asked for again.
                lost = isinstance(error, httpx.NetworkError | httpx.RemoteProtocolError)
            else:
                if response.is_success:
                    return response
                problem, pause = _refusal(response), _asked_pause(response, pause)
                untried = response.status_code == HTTPStatus.TOO_MANY_REQUESTS
                lost = response.status_code in _GATEWAY
            if lost and not _safe_to_repeat(operation, problem):
                problem.detail += " It may have taken effect, so look before you send it again."
                break
            if not (untried or lost) or attempt >= self._retries:
                break
            time.sleep(min(pause, _LONGEST_PAUSE))
        raise error_for(problem)

    @property
    def _address(self) -> str:
        return str(self._http.base_url.copy_with(userinfo=b""))


def _safe_to_repeat(operation: Operation, problem: Problem) -> bool:
    """After a failure that leaves it unknown whether the call took effect. A second DELETE would
    delete the job that the first one cancelled, or report a model that is gone as never there. Only
    the service's own refusal to delete a model is worth that second risk."""
    if operation.method != "DELETE":
        return True
    return operation.name == "delete_risk_model" and problem.code == "storage_unavailable"


def _asked_pause(response: httpx.Response, otherwise: float) -> float:
    """`Retry-After` gives either seconds or a date."""
    if (asked := response.headers.get("Retry-After", "")).isdecimal():
        return float(asked)
    try:
        return max(parsedate_to_datetime(asked).timestamp() - time.time(), otherwise)
    except ValueError:
        return otherwise


def _parsed(schema: type[BaseModel], response: httpx.Response) -> BaseModel:
    try:
        return schema.model_validate_json(response.content)
    except ValidationError:
        raise error_for(_foreign(response)) from None


def _refusal(response: httpx.Response) -> Problem:
    try:
        return Problem.model_validate_json(response.content)
    except ValidationError:
        return _foreign(response)


def _foreign(response: httpx.Response) -> Problem:
    """From a proxy, or from something else at that address."""
    status = response.status_code
    if status == HTTPStatus.TOO_MANY_REQUESTS:
        return _problem(status, "overloaded", "A proxy is limiting the rate of calls. Slow down.")
    advice = "A proxy could not get one from it" if response.is_server_error else "Check the URL"
    detail = f"The answer ({status}) is not this service's. {advice}: {response.text[:200]!r}"
    return _problem(status, "unreachable" if status in _GATEWAY else "unexpected_answer", detail)


def _problem(status: int, code: str, detail: str) -> Problem:
    title = httpx.codes.get_reason_phrase(status)
    return Problem(
        type="about:blank", title=title, status=status, code=code, detail=detail, version=""
    )
