"""The cache of compiled kernels on disk.

Numba's own cache notices a change only in a kernel's own file, and not in the functions and
constants that it imports. So the kernels are kept in a folder that is named after a hash of all
their sources, and any change starts a new folder.
"""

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

# An import from this package. The groups are the module, and the names taken from it, if any.
_IMPORT = re.compile(r"^(?:from|import) (service[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_HASH_DIGITS = 16  # 64 bits: versions will not collide, and the path stays short


def kernel_sources(root: Path) -> dict[Path, bytes]:
    """The contents of each file that defines a kernel in the package at `root`, and of each file
    of the package that those import, directly or not. A constant from any may be compiled in."""
    sources: dict[Path, bytes] = {}
    waiting = [path for path in (root / "solvers").rglob("*.py") if b"@kernel" in path.read_bytes()]
    while waiting:
        if (path := waiting.pop()) not in sources and path.is_file():
            sources[path] = path.read_bytes()
            for module, names in _IMPORT.findall(sources[path].decode()):
                # The module may be a file or a package, and each name may be a module in it.
                stem = root.joinpath(*module.split(".")[1:])
                waiting += [stem.with_suffix(".py"), stem / "__init__.py"]
                waiting += [stem / f"{name}.py" for name in re.findall(r"\w+", names)]
    return dict(sorted(sources.items()))


@cache
def cache_folder() -> Path:
    """The folder for this version of the kernels' sources and of Numba.

    A read-only folder serves if it was filled before, as in the container image. If the folder
    cannot be made, a temporary one is used.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in kernel_sources(Path(__file__).parents[1]).values():
        digest.update(source)
    base = Path(os.environ.get("MARKOWITZ_CACHE_DIR") or user_cache_path("markowitz"))
    folder = base / f"kernels-{digest.hexdigest()[:_HASH_DIGITS]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="markowitz-kernels-"))
    return folder


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether the folder has Numba's index file for this kernel and this version of Python."""
    python = f"py{sys.version_info[0]}{sys.version_info[1]}"
    return any(cache_folder().glob(f"*.{function.__name__}-*.{python}*.nbi"))


class KernelLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """Tells Numba to keep a kernel in `cache_folder`, even if that cannot be written to."""

    def get_cache_path(self) -> str:
        return str(cache_folder())

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self:
        return cls(py_func, py_file)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache in which a damaged file, or a full or read-only disk, costs only a compilation."""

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
        # Numba saves LLVM's intermediate code beside the machine code. It is slow to load, and only
        # a compiled caller would need it, so empty functions are saved in its stead.
        names = data.fndesc.llvm_func_name, data.fndesc.llvm_cpython_wrapper_name
        stubs = (f'define void @"{name}"() {{ ret void }}' for name in names)
        data.library._shared_module = binding.parse_assembly("\n".join(stubs))
        with suppress(Exception):
            super().save_overload(sig, data)
