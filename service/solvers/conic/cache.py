"""Keeps compiled CVXPY problems by their structure, and drops the least recently used.

Compiling takes memory in proportion to (entries of parameters) x (variables). If that would pass
the budget, the matrices of risks and scenarios are built in, and their hashes join the key. If the
vectors alone would pass it, nothing is a parameter and nothing is cached.
"""

import hashlib
import threading
from collections.abc import Hashable
from typing import NamedTuple

from cachetools import LRUCache

from service.model.separable_terms import IMPACT, KINKS, SQUARE, Centre
from service.solvers.conic.form_shapes import (
    MATRIX_PREFIX,
    VARIABLES_PER_IMPACT,
    VARIABLES_PER_SQUARE,
    Numbers,
)
from service.solvers.conic.formulation import CvxpyFormulation
from service.solvers.conic.layout import ProgramStructure

COMPILE_BUDGET_BYTES = 600e6  # more would cache larger problems, but raise each worker's peak
_BYTES_PER_PRODUCT = 10  # about what compiling takes for one entry of a parameter and one variable
_CACHED_NUMBERS = 600_000  # each takes about 0.5 KB once compiled, so this is about 300 MB
_MOST_PROBLEMS = 32  # even a tiny problem has overheads, which its numbers do not measure
_COMMON_VECTORS = 4  # of n variables: the weights, and their distances from the three usual centres

_local = threading.local()  # a CVXPY problem must not be shared between threads


class _CachedProblem(NamedTuple):
    formulation: CvxpyFormulation
    entries: int  # of all its numbers


def _cached_size(problem: _CachedProblem) -> int:
    return max(problem.entries, _CACHED_NUMBERS // _MOST_PROBLEMS)


def _cache() -> LRUCache[Hashable, _CachedProblem]:
    if not hasattr(_local, "cache"):
        _local.cache = LRUCache(_CACHED_NUMBERS, getsizeof=_cached_size)
    cache: LRUCache[Hashable, _CachedProblem] = _local.cache
    return cache


def clear() -> None:
    _cache().clear()


def formulate(structure: ProgramStructure, numbers: Numbers) -> tuple[CvxpyFormulation, bool]:
    """The formulation with these numbers assigned, and whether it came from the cache."""
    entries = sum(value.size for value in numbers.values())
    matrices = sorted(name for name in numbers if name.startswith(MATRIX_PREFIX))
    vector_entries = entries - sum(numbers[name].size for name in matrices)
    affordable_entries = COMPILE_BUDGET_BYTES / _BYTES_PER_PRODUCT / _estimate_variables(structure)
    cacheable = all(shape.is_cacheable for shape in structure.form_shapes)
    if not cacheable or vector_entries > affordable_entries or entries > _CACHED_NUMBERS:
        return CvxpyFormulation.without_parameters(structure, numbers), False
    constants: frozenset[str] = frozenset()
    key: Hashable = structure
    if entries > affordable_entries:
        constants = frozenset(matrices)
        key = (structure, *(hashlib.sha256(numbers[name].tobytes()).digest() for name in matrices))
    cache = _cache()
    cached = key in cache
    if not cached:
        cache[key] = _CachedProblem(CvxpyFormulation(structure, numbers, constants), entries)
    formulation = cache[key].formulation
    formulation.assign(numbers)
    return formulation, cached


def _estimate_variables(structure: ProgramStructure) -> int:
    """An upper estimate of the compiled problem's variables, counting those that CVXPY adds."""
    shapes = structure.form_shapes
    kink_centres = {kind - KINKS for kind in structure.separable if kind >= KINKS}
    kink_centres.update(centre for shape in shapes for centre in shape.kink_centres())

    per_asset = _COMMON_VECTORS + sum(centre > Centre.BENCHMARK for centre in kink_centres)
    per_asset += VARIABLES_PER_IMPACT * (IMPACT in structure.separable)
    per_asset += VARIABLES_PER_SQUARE * (SQUARE in structure.separable)
    # A risk has offsets from its centre, a specific part, and distances if its centre is unusual.
    per_asset += sum(1 + x.specific + (x.centre > Centre.BENCHMARK) for x in structure.risks)
    per_asset += 2 * (structure.variance is not None)
    per_asset += sum(box.soft for box in structure.boxes) + len(structure.blocks)

    of_forms = sum(shape.added_variables(structure.size) for shape in shapes)
    exposures = sum(risk.rank for risk in structure.risks)
    return per_asset * structure.size + of_forms + exposures + 2 * len(structure.rows)
