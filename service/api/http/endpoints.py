"""Everything that the server offers, and what of it needs no key."""

from service.api.http.probes import PROBES
from service.api.operations.catalog import BY_TAG

ENDPOINTS = BY_TAG | {"service": PROBES}
OPEN_PATHS = frozenset({"/", "/healthz", "/readyz", "/openapi.json", "/docs"})
STATIC_PATH = "/docs/static"
