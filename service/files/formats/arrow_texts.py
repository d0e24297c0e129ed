"""Columns of text that stay in Arrow's memory, and are read by its kernels."""

from collections.abc import Iterator
from typing import overload

import numpy as np
import pyarrow as pa
from pyarrow import compute

from service.files import cells
from service.files.sheet import BulkTexts, Coded, DecimalMark, coded
from service.lazy import cached_property
from service.model.arrays import Vector


class ArrowTexts(BulkTexts):
    """Each cell is cleaned when it is looked at, as a CSV file's is when it is split."""

    def __init__(self, array: pa.ChunkedArray) -> None:
        self._array = array

    def __len__(self) -> int:
        return len(self._array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [cells.clean(text) for text in self._array[index].to_pylist()]
        return cells.clean(self._array[index].as_py())

    def __iter__(self) -> Iterator[str]:
        labels, codes = self.coded()
        return map(labels.__getitem__, codes.tolist())

    def coded(self) -> Coded:
        return self._coded

    @cached_property
    def _coded(self) -> Coded:
        encoded = self._array.combine_chunks().dictionary_encode()
        labels, merged = coded(list(map(cells.clean, encoded.dictionary.to_pylist())))
        return Coded(labels, merged[encoded.indices.to_numpy()])

    def contains(self, *texts: str) -> bool:
        # One search of all the bytes is several times as fast as one for each cell. It may find a
        # little more, across two cells, so only what it finds is looked for again.
        data = (chunk.buffers()[2] for chunk in self._array.chunks)
        joined = b"".join(filter(None, data))
        if not any(part.encode() in joined for part in texts):
            return False
        return any(compute.any(compute.match_substring(self._array, x)).as_py() for x in texts)

    def plain_numbers(self, mark: DecimalMark) -> Vector | None:
        if mark == "." and (values := _finite(self._array)) is not None:
            return values
        texts = compute.ascii_trim_whitespace(self._array)
        gaps = compute.is_in(compute.ascii_lower(texts), pa.array(sorted(cells.GAPS)))
        texts = compute.if_else(gaps, pa.scalar(None, pa.string()), texts)
        if mark == ",":
            if self.contains("."):
                return None  # which separates thousands
            texts = compute.replace_substring(texts, ",", ".")
        return _finite(texts)


def _finite(texts: pa.ChunkedArray) -> Vector | None:
    """NaN for nulls. None if any text is no number, or is one such as inf."""
    try:
        numbers = texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    values: Vector = numbers.to_numpy()
    return values if np.count_nonzero(~np.isfinite(values)) == numbers.null_count else None
