"""Numba compilation, cached on disk."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numba
from numba.core import caching, config
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def cache_folder() -> Path:
    """Named after all the kernels' source, since Numba notices edits to a caller's file only.

    A read-only folder serves if it was filled before, as in the container image.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source:
            digest.update(source)
    base = Path(os.environ.get("MARKOWITZ_CACHE_DIR") or user_cache_path("markowitz"))
    folder = base / f"kernels-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="markowitz-kernels-"))
    return folder


class KernelLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(cache_folder())

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self:
        return cls(py_func, py_file)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # A full or read-only disk costs a compilation at the next start, nothing more.
            return


def kernel(function: Function) -> Function:
    """Compile on first use. Sums may be reordered, but infinities and NaN keep their meaning."""
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "nsz"})(function)
    before = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.KernelLocator"
    try:
        compiled._cache = KernelCache(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = before
    return cast(Function, compiled)
