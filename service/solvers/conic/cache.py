"""Compiled formulations, in a bounded LRU.

Compiling takes about 10 bytes per (parameter entry x variable). Past the budget the risk matrix
is built in and keyed by its hash; if the vectors alone are past it, nothing is parametrised.
"""

import hashlib
import threading
from collections.abc import Hashable

from cachetools import LRUCache

from service.model.separable_terms import IMPACT, KINKS, SQUARE, Centre
from service.solvers.conic.formulation import Formulation
from service.solvers.conic.layout import Numbers, Structure

COMPILE_BUDGET_BYTES = 600e6
_BYTES_PER_PRODUCT = 10
_MOST_ENTRIES = 32
_CACHED_NUMBERS = 600_000  # about 0.5 KB each once compiled

_local = threading.local()  # a CVXPY problem must not be shared between threads


def _cache() -> LRUCache[Hashable, tuple[Formulation, int]]:
    if not hasattr(_local, "cache"):
        least = _CACHED_NUMBERS // _MOST_ENTRIES
        _local.cache = LRUCache(_CACHED_NUMBERS, getsizeof=lambda entry: max(entry[1], least))
    cache: LRUCache[Hashable, tuple[Formulation, int]] = _local.cache
    return cache


def clear() -> None:
    _cache().clear()


def formulate(structure: Structure, numbers: Numbers) -> tuple[Formulation, bool]:
    """The formulation with these numbers assigned, and whether it came from the cache."""
    entries = sum(value.size for value in numbers.values())
    roots = sorted(name for name in numbers if name.startswith("root"))
    matrix = sum(numbers[name].size for name in roots)
    room = COMPILE_BUDGET_BYTES / _BYTES_PER_PRODUCT / _variables(structure)
    stated = any(shape.stated for shape in (*structure.rows, *structure.charges))
    if stated or entries - matrix > room or entries > _CACHED_NUMBERS:
        return Formulation(structure, numbers, frozenset(numbers)), False
    constants: frozenset[str] = frozenset()
    key: Hashable = structure
    if entries > room:
        constants = frozenset(roots)
        key = (structure, *(hashlib.sha256(numbers[x].tobytes()).digest() for x in roots))
    cache = _cache()
    cached = key in cache
    if not cached:
        cache[key] = (Formulation(structure, numbers, constants), entries)
    formulation = cache[key][0]
    formulation.assign(numbers)
    return formulation, cached


def _variables(structure: Structure) -> int:
    """An upper estimate, counting those that CVXPY adds."""
    parts = [x for shape in structure.rows for x in shape.layers]
    curved = (IMPACT in structure.layers) + parts.count("impact")
    curved += 3 * ((SQUARE in structure.layers) + parts.count("squares"))
    lots = {x - KINKS for x in structure.layers} | {int(x) for x in parts if x.isdigit()}
    vectors = (
        4 + 2 * curved + sum(1 + risk.specific + (risk.centre > 2) for risk in structure.risks)
    )
    vectors += sum(place > Centre.BENCHMARK for place in lots)
    vectors += sum(shape.soft for shape in structure.boxes) + len(structure.blocks)
    vectors += sum(shape.form == "largest" for shape in structure.rows)
    if structure.variance is not None:
        vectors += 2
    ranks = sum(risk.rank for risk in structure.risks)
    terms = (*structure.rows, *structure.charges)
    ranks += 3 * sum(shape.detail for shape in terms if shape.form == "scenarios")
    vectors += 3 * sum(shape.form == "logs" for shape in terms)
    return vectors * structure.size + ranks + 2 * len(structure.rows)
