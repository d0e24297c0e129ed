"""Where a limit stands in the request, so that messages can speak in the caller's own terms."""

from typing import NamedTuple


class Field(NamedTuple):
    """Where one bound was given."""

    pointer: str = ""
    scale: float = 1.0  # the field's value for a bound of 1 per period
    annual: bool = False
    by_id: bool = False  # an object keyed by asset id


class Source(NamedTuple):
    """A limit's JSON pointer, whether the caller named it, and the fields of its two bounds."""

    pointer: str = ""
    named: bool = True
    lower: Field | None = None
    upper: Field | None = None

    def field(self, side: int) -> Field:
        """The field of the upper bound for `side` 1, and of the lower for -1; or else the one that
        was given."""
        fields = (self.upper, self.lower) if side > 0 else (self.lower, self.upper)
        return fields[0] or fields[1] or Field(self.pointer)
