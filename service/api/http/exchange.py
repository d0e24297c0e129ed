"""What the middleware and the routes know of the request at hand."""

from dataclasses import dataclass, field

from starlette.responses import Response
from starlette.types import Scope

from service.api.messages import Reply
from service.api.writing.problems import MEDIA_TYPE
from service.runtime import DEFAULT_TENANT

_EXTRA_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
}


@dataclass
class Exchange:
    id: str
    tenant: str = DEFAULT_TENANT
    code: str = "ok"
    seconds: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, scope: Scope) -> "Exchange":
        exchange: Exchange = scope["exchange"]
        return exchange

    def respond(self, reply: Reply) -> Response:
        self.code = reply.code
        self.seconds |= reply.seconds
        headers = (
            {"Location": reply.location} if reply.location else _EXTRA_HEADERS.get(reply.status)
        )
        media_type = "application/json" if reply.code == "ok" else MEDIA_TYPE
        return Response(reply.body, reply.status, headers, media_type)
