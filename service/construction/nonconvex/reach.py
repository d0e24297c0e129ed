"""Proof that counts or minimum sizes keep one hard sum from its bound, as five names capped at
15% keep cash from 0."""

from math import inf

import numpy as np

from service.construction.nonconvex.pieces import Pieces
from service.model import forms
from service.model.arrays import Indices, Matrix
from service.model.program import Program, Row


def unreachable(program: Program, pieces: Pieces) -> Row | None:
    counts = pieces.counts[:, :, : pieces.size]
    for row in program.rows:
        if row.priority == inf and isinstance(row.form, forms.Linear | forms.SeparableSum):
            constant = row.form.constant if isinstance(row.form, forms.Linear) else 0.0
            for side, bound in ((-1, row.lower), (1, row.upper)):
                if abs(bound) < inf:
                    terms = _least_terms(row.form, side, pieces)
                    least = max(map(_least_sum, [terms] * 2, counts, pieces.caps))
                    if least > side * (bound - constant) + row.tolerance:
                        return row
    return None


def _least_terms(form: forms.Linear | forms.SeparableSum, side: int, pieces: Pieces) -> Matrix:
    """(pieces, n): the least that each piece can add to `side` times the sum."""
    lower, upper = pieces.lower[:, : pieces.size], pieces.upper[:, : pieces.size]
    if isinstance(form, forms.SeparableSum):
        terms = form.terms(np.clip(form.origin, lower, upper))
    else:
        slopes = side * form.coefficients
        terms = slopes * np.where(slopes > 0, lower, np.where(slopes < 0, upper, 0.0))
    return np.where(pieces.valid[:, : pieces.size], terms, inf)


def _least_sum(terms: Matrix, counts: Indices, places: float) -> float:
    """The places of a count go to the assets that must have one, then to those that gain most."""
    counted, uncounted = terms.min(axis=0), np.where(counts == 0, terms, inf).min(axis=0)
    forced = uncounted == inf
    gains = np.sort(counted[~forced] - uncounted[~forced])
    free = int(min(places - forced.sum(), gains.size))
    return float(counted[forced].sum() + uncounted[~forced].sum() + gains[:free].sum())
