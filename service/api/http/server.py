"""Run the application under uvicorn."""

import ipaddress
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

import uvicorn

from service import __version__
from service.api.http.app import create_app
from service.api.http.protocol import Protocol
from service.errors import InvalidInputError
from service.runtime.logs import configure_logging, logger
from service.runtime.settings import Settings


def require_safe_address(settings: Settings) -> None:
    if settings.api_keys.get_secret_value().strip() or settings.allow_unauthenticated:
        return
    if not _is_loopback(settings.host):
        raise InvalidInputError(
            f"Refusing to listen on {settings.host!r} without API keys. Set MARKOWITZ_API_KEYS; "
            "or, if something else guards the port, MARKOWITZ_ALLOW_UNAUTHENTICATED=true."
        )


def _is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, on_stop: Callable[[], None]) -> None:
        super().__init__(config)
        self._on_stop = on_stop

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._on_stop()
        await super().shutdown(sockets)


def serve(settings: Settings) -> None:
    require_safe_address(settings)
    configure_logging(settings.log_level)
    app = create_app(settings)
    place = {"host": settings.host, "port": settings.port, "workers": settings.workers}
    logger.info(
        "starting; /readyz says when the workers are warm", extra=place | {"version": __version__}
    )
    Protocol.head_seconds = settings.body_timeout_seconds
    config = uvicorn.Config(
        app,
        http=Protocol,
        host=settings.host,
        port=settings.port,
        workers=1,
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=75,  # outlasts a proxy's, which could reuse a closing socket
        timeout_graceful_shutdown=settings.shutdown_seconds,
        ssl_certfile=settings.tls_certificate,
        ssl_keyfile=settings.tls_key,
    )
    server = _Server(config, app.state.pool.turn_away_if_cold)
    # uvicorn raises the signal again once it has drained; this then allows a clean exit.
    signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
    with suppress(KeyboardInterrupt):
        server.run()
    if not server.started and not server.should_exit:
        sys.exit(3)
