"""Bearer API keys."""

import hashlib
import hmac

from service.errors import UnauthorizedError
from service.runtime import DEFAULT_TENANT
from service.runtime.settings import parse_keys


class Keys:
    def __init__(self, setting: str) -> None:
        self._tenants = [
            (_digest(key.encode()), tenant) for key, tenant in parse_keys(setting).items()
        ]

    def tenant(self, authorization: bytes) -> str:
        """Compares digests of equal length with every key, so timing tells nothing about any."""
        if not self._tenants:
            return DEFAULT_TENANT
        scheme, _, key = authorization.partition(b" ")
        offered = _digest(key.strip())
        matches = [tenant for known, tenant in self._tenants if hmac.compare_digest(known, offered)]
        if scheme.lower() != b"bearer" or not matches:
            raise UnauthorizedError("Send a valid API key as `Authorization: Bearer <key>`.")
        return matches[0]


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()
