"""Reads `groups`: the classifications, such as by sector, to which limits refer."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from api_schemas import sizes
from api_schemas.common import Labels, nearest_hint
from service.api.reading.arrays import Universe
from service.errors import InvalidInputError, listed, pointer_to
from service.model.arrays import Indices
from service.model.notice import Notice


class Classification(NamedTuple):
    labels: tuple[str, ...]  # in the order in which they first appear
    members: Indices  # (n,): the index of each asset's label, or -1 if it has none
    pointer: str


def read_labels(given: Labels, universe: Universe, pointer: str) -> list[str | None]:
    """Each asset's group, or None."""
    if isinstance(given, list):
        universe.require_length(len(given), pointer)
        return given
    labels: list[str | None] = [None] * len(universe)
    for asset, label in given.items():
        if asset not in universe.places:
            universe.place(asset, pointer_to(pointer, asset[: sizes.NAME_LENGTH]))
        labels[universe.places[asset]] = label
    return labels


def read_groups(
    given: Mapping[str, Labels] | None, universe: Universe, at: str
) -> dict[str, Classification]:
    found = {}
    for name, entries in (given or {}).items():
        labels = read_labels(entries, universe, pointer := pointer_to(at, name))
        distinct = tuple(dict.fromkeys(filter(None, labels)))
        indices = {label: index for index, label in enumerate(distinct)}
        members = np.array([indices.get(label or "", -1) for label in labels], dtype=np.int64)
        found[name] = Classification(distinct, members, pointer)
    return found


def classification(groups: Mapping[str, Classification], by: str, at: str) -> Classification:
    """The classification named `by`, for the limit at the pointer `at`."""
    if by not in groups:
        known = f" It has {listed(list(groups))}." if groups else ""
        hint = nearest_hint(by, list(groups)) or f"{known} Add it, with each asset's label."
        raise InvalidInputError(f"There is no classification {by!r} in groups.{hint}", f"{at}/by")
    if not groups[by].labels:
        detail = f"No asset has a label in {by!r}, so a limit by it would bound nothing. Add some."
        raise InvalidInputError(detail, groups[by].pointer)
    return groups[by]


def check_spelling(found: Classification) -> list[Notice]:
    """Warns of labels that differ only in case or spacing."""
    plain = [" ".join(label.casefold().split()) for label in found.labels]
    spellings = Counter(plain)
    alike = [label for label, key in zip(found.labels, plain, strict=True) if spellings[key] > 1]
    if not alike:
        return []
    message = f"{listed(alike)} are taken as different groups. If they are one, spell it one way."
    return [Notice("similar_labels", message, found.pointer)]
