"""Per-asset values and matrices as NumPy arrays, with errors that name the asset."""

import binascii
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
import pybase64

from api_schemas import sizes
from api_schemas.common import PackedMatrix, nearest_hint
from service.errors import InvalidInputError, TooLargeError, listed, pointer_to
from service.lazy import cached_property
from service.model.arrays import Mask, Matrix, Vector, names_where

PerAssetValue = float | Sequence[float | None] | Mapping[str, float | None]
MatrixValue = Sequence[Sequence[float | None]] | PackedMatrix


class Universe:
    """Unique names in a fixed order."""

    def __init__(self, names: Sequence[str], pointer: str) -> None:
        self.names = names
        self.pointer = pointer
        if len(set(names)) < len(names):
            first = next(i for i, name in enumerate(names) if self.places[name] != i)
            again = self.places[names[first]]
            raise InvalidInputError(
                f"{names[first]!r} appears twice, at positions {first} and {again}. List it once.",
                pointer_to(pointer, again),
            )

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def places(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    def place(self, name: str, pointer: str, remedy: str = "") -> int:
        if name not in self.places:
            hint = nearest_hint(name, list(self.names[:5000])) + remedy
            hint = hint or " Add it there, or remove it."
            raise InvalidInputError(f"{name[:200]!r} is not in {self.pointer}.{hint}", pointer)
        return self.places[name]

    def vector(self, value: PerAssetValue, pointer: str, default: float | None = None) -> Vector:
        """`default` stands in for null and for keys left out; without it those are errors."""
        size = len(self)
        if isinstance(value, float | int):
            return np.full(size, float(value))
        if isinstance(value, Mapping):
            vector = np.full(size, np.nan)
            for name, entry in value.items():
                if name not in self.places:
                    self.place(name, pointer_to(pointer, name[: sizes.NAME_LENGTH]))
                vector[self.places[name]] = entry
        else:
            self.require_length(len(value), pointer)
            vector = np.array(value, dtype=float)
        gaps = np.isnan(vector)
        if default is not None:
            vector[gaps] = default
        elif gaps.any():
            missing = names_where(self.names, gaps)
            raise InvalidInputError(
                f"There is no value for {listed(missing)}. This field has no default, so give "
                "one for every asset.",
                pointer_to(pointer, missing[0]),
            )
        return vector

    def require_length(self, entries: int, pointer: str) -> None:
        if entries != len(self):
            raise InvalidInputError(
                f"There are {entries} entries for {len(self)} assets. Send one per asset in the "
                f"order of {self.pointer}, or an object keyed by asset id.",
                pointer,
            )

    def nonnegative(self, value: PerAssetValue, pointer: str, default: float | None = 0) -> Vector:
        vector = self.vector(value, pointer, default)
        self.refuse(vector < 0, vector, value, pointer, "It cannot be negative.")
        return vector

    def positive(
        self, value: PerAssetValue, pointer: str, default: float | None = None, remedy: str = ""
    ) -> Vector:
        vector = self.vector(value, pointer, default)
        tiny = vector < 1 / sizes.MAGNITUDE
        self.refuse(tiny, vector, value, pointer, f"It must be positive.{remedy}")
        return vector

    def refuse(
        self, bad: Mask, vector: Vector, given: PerAssetValue | None, pointer: str, rule: str
    ) -> None:
        if np.count_nonzero(bad):
            i = int(bad.argmax())
            detail = f"The value for {self.names[i]!r} is {vector[i]:.8g}. {rule}"
            raise InvalidInputError(detail, self.entry_pointer(given, pointer, i))

    def require_data(self, lacking: Mask, pointer: str, what: str) -> None:
        if lacking.any():
            names = listed(names_where(self.names, lacking))
            raise InvalidInputError(f"Each asset needs {what}. Add data for {names}.", pointer)

    def entry_pointer(self, given: PerAssetValue | None, pointer: str, index: int) -> str:
        if isinstance(given, Mapping):
            return pointer_to(pointer, self.names[index])
        return pointer_to(pointer, index) if isinstance(given, Sequence) else pointer


def shape_of(value: MatrixValue) -> tuple[int, int]:
    if isinstance(value, PackedMatrix):
        return value.shape[0], value.shape[1]
    return len(value), len(value[0]) if value else 0


def matrix(
    value: MatrixValue,
    pointer: str,
    rows: Sequence[str],
    columns: Sequence[str],
    gaps: bool = False,
    most: int = sizes.MATRIX_ENTRIES,
) -> Matrix:
    """`rows` and `columns` name what each stands for. With `gaps`, null and NaN pass as NaN."""
    shape = (len(rows), len(columns))
    if shape[0] * shape[1] > most:
        raise TooLargeError(f"A matrix has at most {most:,} entries.", pointer)
    given = shape_of(value)
    if given[0] != shape[0] or (isinstance(value, PackedMatrix) and given != shape):
        raise InvalidInputError(
            f"The matrix is {given[0]} x {given[1]}, but must be {shape[0]} x {shape[1]}: rows "
            f"for {listed(rows, 3)}, and columns for {listed(columns, 3)}.",
            pointer,
        )
    if not isinstance(value, PackedMatrix):
        for index, row in enumerate(value):
            if len(row) != shape[1]:
                raise InvalidInputError(
                    f"The row for {rows[index]!r} has {len(row)} entries, but needs {shape[1]}: "
                    f"one for each of {listed(columns, 3)}.",
                    pointer_to(pointer, index),
                )
        return np.fromiter(chain.from_iterable(value), float, shape[0] * shape[1]).reshape(shape)
    array = _unpack(value, pointer_to(pointer, "base64"))
    if not -sizes.MAGNITUDE <= array.min() <= array.max() <= sizes.MAGNITUDE:
        size = np.abs(array)
        bad = size > sizes.MAGNITUDE if gaps else ~(size <= sizes.MAGNITUDE)
        if bad.any():
            i, j = divmod(int(bad.argmax()), shape[1])
            raise InvalidInputError(
                f"The entry for {rows[i]!r} and {columns[j]!r} is {array[i, j]:g}. Send finite "
                f"numbers up to {sizes.MAGNITUDE:g}, as little-endian float64.",
                pointer_to(pointer, i, j),
            )
    return array


def _unpack(value: PackedMatrix, pointer: str) -> Matrix:
    text = value.base64
    try:
        # Some encoders break lines.
        data = pybase64.b64decode_as_bytearray(
            "".join(text.split()) if "\n" in text else text, validate=True
        )
    except (binascii.Error, ValueError):
        raise InvalidInputError("This is not standard, padded base64.", pointer) from None
    expected = 8 * value.shape[0] * value.shape[1]
    if len(data) != expected:
        raise InvalidInputError(
            f"There are {len(data):,} bytes, but the shape needs {expected:,}: 8 per entry.",
            pointer,
        )
    return np.frombuffer(data, dtype="<f8").reshape(value.shape)
