"""Imported once by the process that workers fork from, so that each is born warm."""

import gc
import os
import signal
from importlib import import_module

from api_schemas.common import Request, Response
from service.api import operations
from service.api.operations.warm_up import warm_up
from service.runtime.logs import configure_logging, logger

# All that a command would load only on use.
_MODULES = (
    *(f"service.api.operations.{name}" for name in operations.__all__),
    *("service.api.work.handlers", "service.api.work.jobs", "service.runtime.sweepers"),
    *("service.runtime.model_cache", "service.runtime.store.storage", "service.reports.study"),
    *("service.solvers.conic.widening", "service.construction.orders.exact"),
    *("service.construction.nonconvex.conflicts", "service.construction.nonconvex.solve"),
    *("scipy.optimize", "scipy.signal", "scipy.sparse.linalg", "scipy.stats"),
)


def _build(schema: type[Request] | type[Response]) -> None:
    schema.model_rebuild()
    for each in schema.__subclasses__():
        _build(each)


configure_logging(os.environ.get("MARKOWITZ_LOG_LEVEL", "info"))
warm_up(logger.info)
for name in _MODULES:
    import_module(name)
_build(Request)
_build(Response)
gc.freeze()  # spares every later collection, in every child, the imported libraries
signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends when the server and its children have
