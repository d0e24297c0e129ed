"""Minimum sizes and counts: relax, round, solve, then repair and improve by local search."""

from typing import TYPE_CHECKING

from service.lazy import modules_on_use

__all__ = ["conflicts", "solve"]

if TYPE_CHECKING:
    from service.construction.nonconvex import conflicts, solve
else:
    __getattr__ = modules_on_use(__name__, __all__)
