"""A proof that counts or minimum sizes keep one hard row from its bound, as five names capped at
15% keep cash from 0.

A separable row's least value under one cap on a count is found greedily. If even that breaks the
row's bound, no portfolio keeps it.
"""

from collections.abc import Callable
from math import inf

import numpy as np

from service.construction.nonconvex.pieces import Pieces
from service.model import forms
from service.model.arrays import Indices, Matrix
from service.model.program import Program, Row


def unreachable(program: Program, pieces: Pieces) -> Row | None:
    """The first hard row that is proven not to hold in any pattern, if there is one."""
    counts = pieces.counts[:, :, : pieces.size]
    ends = pieces.lower[:, : pieces.size], pieces.upper[:, : pieces.size]
    for row in program.rows:
        least_terms = _LEAST_TERMS.get(row.form)
        if row.priority < inf or least_terms is None:
            continue
        for side, bound in ((-1, row.lower), (1, row.upper)):
            if abs(bound) < inf:
                terms, constant = least_terms(row.form, side, *ends)
                terms = np.where(pieces.valid[:, : pieces.size], terms, inf)
                least = max(
                    _least_sum(terms, x, cap)
                    for x, cap in zip(counts, pieces.max_counts, strict=True)
                )
                if least > side * (bound - constant) + row.tolerance:
                    return row
    return None


def _of_linear(form: forms.Linear, side: int, lower: Matrix, upper: Matrix) -> tuple[Matrix, float]:
    slopes = side * form.coefficients
    return slopes * np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0.0)), form.constant


def _of_sizes(
    form: forms.SeparableSum, _: int, lower: Matrix, upper: Matrix
) -> tuple[Matrix, float]:
    """Such a sum is convex, and so has only an upper bound. Each term is least at the origin."""
    return form.terms(np.clip(form.origin, lower, upper)), 0.0


# Each gives the least (pieces, n) that a piece can add to `side` times the form, and the form's
# constant. A row of any other form yields no proof here, and is left to the search.
_LEAST_TERMS: forms.FormTable[Callable[..., tuple[Matrix, float]]] = forms.FormTable(
    {forms.Linear: _of_linear, forms.SeparableSum: _of_sizes}
)


def _least_sum(terms: Matrix, counts: Indices, cap: float) -> float:
    """The least sum of one of the `terms` (pieces, n) for each asset, if at most `cap` assets take
    a piece that `counts`. Those that must take one come first, and then those that gain most by it.
    """
    counted, uncounted = terms.min(axis=0), np.where(counts == 0, terms, inf).min(axis=0)
    forced = uncounted == inf
    gains = np.sort(counted[~forced] - uncounted[~forced])
    room = int(min(cap - forced.sum(), gains.size))
    return float(counted[forced].sum() + uncounted[~forced].sum() + gains[:room].sum())
