"""The probes' answer."""

from typing import Literal

from api_schemas.common import Response


class Health(Response):
    """The service is up."""

    status: Literal["ok"]
    """Anything else is an error."""
    version: str
    """The version of the service that answered."""
