"""`time.monotonic`, in seconds, for the kernels to watch their deadline by. Numba has no clock.

It is bound by name, since a kernel that holds an address cannot be cached.
"""

import ctypes
import time

from llvmlite import binding
from numba import types

# Python's own clock works on every platform. A call takes the interpreter's lock for a moment.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double)(time.monotonic)
binding.add_symbol("markowitz_monotonic", ctypes.cast(_CALLBACK, ctypes.c_void_p).value)
monotonic = types.ExternalFunction("markowitz_monotonic", types.float64())
