"""The decorators that compile functions by Numba.

A `kernel` is called from Python, and is cached on disk with all that it calls. An `inner` function
is called only from compiled code. Keeping the two apart shortens the first compilation.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import config
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from service.solvers import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that they vectorise, but infinities and NaN keep their meaning. Division
# by zero gives those, as in NumPy, and does not raise.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "nsz"}, "no_cfunc_wrapper": True}
_INNER: list[Any] = []  # keeps the compiled functions alive, as Numba refers to them only weakly


def inner(function: Function) -> Function:
    """Lets compiled code call the function. It gets no wrapper for calls from Python, which is slow
    to compile, so such a call runs the plain Python function."""
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    # Not by `register_jitable`, which would compile it again for each level of callers.
    cpu_target.typing_context.insert_global(function, numba.typeof(compiled))
    _INNER.append(compiled)
    return function


def kernel(function: Function) -> Function:
    """Compiles the function at its first call, or loads it from `kernel_cache`. It runs without the
    interpreter's lock. Only Python may call it: the cache drops what a compiled caller needs."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    # Numba reads this global setting as a cache is made. Other users of Numba must not see ours.
    before = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{kernel_cache.__name__}.KernelLocator"
    try:
        compiled._cache = kernel_cache.KernelCache(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = before
    return cast(Function, compiled)


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(_: Any, record: Any) -> Any:
    """In a kernel, borrowed(record) is the same tuple with reference counting turned off for its
    arrays. Numba would otherwise count each atomically at every call of an inner function.

    The kernel's caller must keep those arrays alive. Arrays in a nested tuple are not affected.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = arguments[0]
        for position, kind in enumerate(record):
            if isinstance(kind, numba.types.Array):
                array = context.make_array(kind)(
                    context, builder, builder.extract_value(value, position)
                )
                array.meminfo = array.meminfo.type(None)
                value = builder.insert_value(value, array._getvalue(), position)
        return value

    return record(record), generate
