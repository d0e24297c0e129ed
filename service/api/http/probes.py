"""The operations that describe the server itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.responses import Response

from api_schemas.health import Health
from service import __version__
from service.api.http.metrics import Metrics
from service.api.operations.records import Operation
from service.errors import OverloadedError

if TYPE_CHECKING:  # these need Unix, and `markowitz openapi` does not
    from service.runtime.fork_server import ForkServer
    from service.runtime.pool import WorkerPool


class Replica(NamedTuple):
    pool: "WorkerPool"
    forks: "ForkServer"
    metrics: Metrics


@dataclass(frozen=True, kw_only=True)
class Probe(Operation):
    function: Callable[[Replica], Response]


def _health(replica: Replica) -> Response:
    if replica.forks.stuck:
        raise OverloadedError(
            "New processes cannot be started. See the log, and restart the server."
        )
    body = Health(status="ok", version=__version__).model_dump_json()
    return Response(body, media_type="application/json")


def _readiness(replica: Replica) -> Response:
    if not replica.pool.ready:
        raise OverloadedError("The workers are warming up. A first start compiles for a minute.")
    return _health(replica)


def _metrics(replica: Replica) -> Response:
    return Response(generate_latest(replica.metrics.registry), media_type=CONTENT_TYPE_LATEST)


# fmt: off
PROBES: list[Operation] = [
    Probe("GET /healthz", "health", "Whether the server is alive",
          response=Health, function=_health),
    Probe("GET /readyz", "readiness", "Whether the workers are warm",
          response=Health, function=_readiness),
    Probe("GET /metrics", "metrics", "Prometheus metrics",
          response="text/plain", function=_metrics),
]
# fmt: on
