"""What is changed on the way from the caller's code into the service's, and back."""

import decimal
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from markowitz.errors import error_for
from service import errors
from service.api.writing.problems import write_problem

# Python's own defaults, spelt out because a program may change `decimal.DefaultContext` too.
_DECIMALS = decimal.Context(
    prec=28,
    rounding=decimal.ROUND_HALF_EVEN,
    Emin=-999_999,
    Emax=999_999,
    traps=[decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow],
)


@contextmanager
def public_call() -> Iterator[None]:
    """The service's errors become the package's. Its arithmetic runs under the defaults of NumPy
    and of `decimal`, as on a server, whatever the caller has set. Both are local to the thread."""
    try:
        with decimal.localcontext(_DECIMALS), np.errstate(all="warn", under="ignore"):
            yield
    except errors.MarkowitzError as error:
        raise error_for(write_problem(error)) from None
