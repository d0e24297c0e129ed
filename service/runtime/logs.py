"""JSON logs. An exception's message may quote a caller's data, so only its frames are kept."""

import logging
import traceback
from typing import Any

from pythonjsonlogger.json import JsonFormatter

logger = logging.getLogger("markowitz")
logger.addHandler(logging.NullHandler())  # commands print their own errors


def safe_trace(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    places = [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
    return "\n".join([*places, type(error).__qualname__])


class _Formatter(JsonFormatter):
    def formatException(self, ei: Any) -> str:  # noqa: N802
        return safe_trace(ei[1]) if ei[1] else ""


def configure_logging(level: str) -> None:
    handler = logging.StreamHandler()
    names = {"levelname": "level", "name": "logger"}
    handler.setFormatter(
        _Formatter("%(levelname)s %(name)s %(message)s", rename_fields=names, timestamp="time")
    )
    # Libraries stay at warnings: below that, some of them log statements and their parameters.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logger.setLevel(level.upper())
