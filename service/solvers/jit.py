"""The decorators that compile functions by Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import config
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from service.solvers import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, but infinities and NaN keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "nsz"}, "no_cfunc_wrapper": True}
_INNER: list[Any] = []  # Numba refers to these only weakly


def inner(function: Function) -> Function:
    """For kernels alone to call. It gets no entry from Python, which is slow to compile."""
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
    # Not by `register_jitable`, which would compile it again for each level of callers.
    cpu_target.typing_context.insert_global(function, numba.typeof(compiled))
    _INNER.append(compiled)
    return function


def kernel(function: Function) -> Function:
    """For Python alone to call. It is compiled on first use."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    before = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{kernel_cache.__name__}.KernelLocator"
    try:
        compiled._cache = kernel_cache.KernelCache(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = before
    return cast(Function, compiled)


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(_: Any, record: Any) -> Any:
    """The tuple, without counts of references to its arrays, which the kernel's caller must hold.
    Numba would count them atomically at every call of an inner kernel."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        value = arguments[0]
        for place, kind in enumerate(record):
            if isinstance(kind, numba.types.Array):
                array = context.make_array(kind)(
                    context, builder, builder.extract_value(value, place)
                )
                array.meminfo = array.meminfo.type(None)
                value = builder.insert_value(value, array._getvalue(), place)
        return value

    return record(record), generate
