"""Compiled kernels on disk."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import numba
from llvmlite import binding
from numba.core import caching
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

_IMPORT = re.compile(r"^(?:from|import) (service[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


def kernel_sources(root: Path) -> dict[Path, bytes]:
    """The kernels' files under the package `root`, and all of it that those import: a constant
    from any of them may be compiled in."""
    sources: dict[Path, bytes] = {}
    waiting = [path for path in (root / "solvers").rglob("*.py") if b"@kernel" in path.read_bytes()]
    while waiting:
        if (path := waiting.pop()) not in sources and path.is_file():
            sources[path] = path.read_bytes()
            for module, names in _IMPORT.findall(sources[path].decode()):
                place = root.joinpath(*module.split(".")[1:])
                waiting += [place.with_suffix(".py"), place / "__init__.py"]
                waiting += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return dict(sorted(sources.items()))


@cache
def cache_folder() -> Path:
    """Named after all that the kernels are made from; Numba watches only a caller's own file.

    A read-only folder serves if it was filled before, as in the container image.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in kernel_sources(Path(__file__).parents[1]).values():
        digest.update(source)
    base = Path(os.environ.get("MARKOWITZ_CACHE_DIR") or user_cache_path("markowitz"))
    folder = base / f"kernels-{digest.hexdigest()[:16]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="markowitz-kernels-"))
    return folder


def is_cached(function: Callable[..., Any]) -> bool:
    return any(
        cache_folder().glob(
            f"*.{function.__name__}-*.py{sys.version_info[0]}{sys.version_info[1]}*.nbi"
        )
    )


class KernelLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(cache_folder())

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self:
        return cls(py_func, py_file)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """A damaged file, or a full or read-only disk, costs a compilation and nothing more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method would first import its whole compiler, which loading never uses.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # Only kernels that link to this one would need its code, which is slow to read, as IR.
        names = data.fndesc.llvm_func_name, data.fndesc.llvm_cpython_wrapper_name
        stubs = (f'define void @"{name}"() {{ ret void }}' for name in names)
        data.library._shared_module = binding.parse_assembly("\n".join(stubs))
        with suppress(Exception):
            super().save_overload(sig, data)
