"""A body's bytes, expanded if compressed; and a batch's, split into its requests."""

import gzip
import io
import json
import re
import zlib
from pathlib import Path

from api_schemas import sizes
from api_schemas.optimize import BatchRequest
from service.api.messages import Body
from service.api.reading.document import parse, validate
from service.errors import InvalidInputError, MalformedJsonError, TooLargeError

_PIECE_BYTES = 2**22
_SEPARATORS = re.compile(r"[\s,]*")


def body_too_large(limit: int) -> TooLargeError:
    return TooLargeError(
        f"The body is larger than the limit of {limit:,} bytes (MARKOWITZ_MAX_BODY_BYTES), which "
        "also applies once it is expanded. Store the risk model, or send matrices as base64."
    )


def load(body: Body, limit: int) -> bytes:
    data = body.data
    if body.path:
        with Path(body.path).open("rb") as file:
            file.seek(body.start)
            data = file.read(body.length)
    if not body.gzip:
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            first = stream.read(_PIECE_BYTES)
            # Measure before keeping, so that a small bomb cannot fill the memory.
            size = len(first)
            while size <= limit and (piece := stream.read(_PIECE_BYTES)):
                size += len(piece)
            if size > limit:
                raise body_too_large(limit)
            stream.seek(0)
            return first if size == len(first) else stream.read(size)
    except (OSError, EOFError, zlib.error):
        raise MalformedJsonError(
            "The body is marked as gzip, but is not whole, valid gzip."
        ) from None


def split_batch(data: bytes) -> list[bytes]:
    """Each request's own text, so that its faults, repeated keys included, are its alone."""
    document = parse(data, allow_repeats=True)
    requests = document.get("requests") if isinstance(document, dict) else None
    validate(BatchRequest, document | {"requests": []} if isinstance(requests, list) else document)
    count = len(document["requests"])
    if count > sizes.BATCH_REQUESTS:
        raise TooLargeError(f"A batch has at most {sizes.BATCH_REQUESTS:,} requests.", "/requests")
    del document, requests
    text = data.decode(json.detect_encoding(data))
    skipper = json.JSONDecoder(parse_float=len, parse_int=len)
    items, end = [], text.find("[") + 1
    try:
        for _ in range(count):
            start = _SEPARATORS.match(text, end).end()  # type: ignore[union-attr]
            end = skipper.raw_decode(text, start)[1]
            items.append(text[start:end].encode())
    except ValueError:
        end = 0
    if "".join(text[end:].split()) != "]}" or text[: text.find("[")].count(":") != 1:
        raise InvalidInputError("The key appears more than once. Give it once.", "/requests")
    return items
