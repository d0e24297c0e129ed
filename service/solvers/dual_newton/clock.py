"""A clock for the kernels, which Numba lacks. It is bound by name, so that they still cache."""

import ctypes
import time

from llvmlite import binding
from numba import types

# Python's own clock works on every platform. A call takes the interpreter's lock for a moment.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double)(time.monotonic)
binding.add_symbol("markowitz_monotonic", ctypes.cast(_CALLBACK, ctypes.c_void_p).value)
monotonic = types.ExternalFunction("markowitz_monotonic", types.float64())
