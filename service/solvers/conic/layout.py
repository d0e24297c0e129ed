"""Splits a program into its structure, which keys the cache, and its numbers.

The numbers are scaled to order one: the objective and each row are divided by their scales, and
weights stay as they are. Which bounds are finite is structure, since an infinite parameter breaks
a solve. Masks are kept as bytes, so that a structure can be hashed.
"""

from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.program import INTERNAL, Block, Program, Row
from service.model.risk import Factors, RiskModel
from service.model.separable_terms import SLOPE
from service.solvers.conic.form_shapes import (
    FORM_SHAPES,
    MATRIX_PREFIX,
    FormShape,
    FormSlot,
    Numbers,
)

# A risk model's root with fewer entries is cheap to solve with as it stands, however dense.
SMALL_ROOT_ENTRIES = 40_000
# Loadings that are denser than this save too little to pay for a second vector of exposures.
_SPARSE_DENSITY = 0.5

# The sides of a constraint. An inequality is side * (value - bound) <= 0.
LOWER, EQUAL, UPPER = -1, 0, 1


class RowShape(NamedTuple):
    form: FormShape[Any]
    sides: tuple[int, ...]  # those that have a finite bound
    soft: bool


class RiskShape(NamedTuple):
    model: int  # names its numbers; risks about different centres share them
    centre: int
    rank: int  # the columns of the model's root
    specific: bool  # whether it has specific variances
    robust: bool  # whether it allows for uncertainty in the covariance
    factored: bool  # its root comes as loadings, and the root of the factors' covariance


class BlockShape(NamedTuple):
    members: bytes  # each asset's group, as int64; -1 for none
    side: forms.Side
    centre: int
    bounded: tuple[bytes, bytes]  # masks of the groups that have a lower and an upper bound
    soft: bool


class BoxShape(NamedTuple):
    """One side of a box."""

    side: int
    assets: bytes  # a mask of those that have the bound
    soft: bool


class ProgramStructure(NamedTuple):
    """All that a compiled problem depends on, apart from the values of its parameters."""

    size: int  # n
    separable: tuple[int, ...]  # the rows of the objective's `SeparableTerms.coefficients` in use
    risks: tuple[RiskShape, ...]
    variance: int | None  # the index in `risks` of the one whose square is in the objective
    rows: tuple[RowShape, ...]
    blocks: tuple[BlockShape, ...]
    boxes: tuple[BoxShape, ...]
    objective_terms: tuple[RowShape, ...]

    @property
    def form_shapes(self) -> list[FormShape[Any]]:
        return [term.form for term in (*self.rows, *self.objective_terms)]


def term_name(number: int) -> str:
    """How the names of a row's or an objective term's numbers begin, for its key in `terms`."""
    return f"row{number}"


def lay_out(program: Program) -> tuple[ProgramStructure, Numbers]:
    numbers: Numbers = {}
    scale, terms, keys = program.scale, program.separable, list(program.risks)
    in_use = tuple(k for k in range(len(terms.coefficients)) if k == SLOPE or terms.has(k))
    numbers |= {f"separable{k}": terms.coefficients[k] / scale for k in in_use}
    numbers |= {f"centre{p}": centre for p, centre in enumerate(terms.centres) if p}
    numbers["aversion"] = np.array(program.risk_aversion * program.risk.scale() ** 2 / scale)
    models = list(dict.fromkeys(id(form.model) for form in program.risks.values()))

    # An objective term is laid out as a soft row, whose priority is the term's coefficient.
    objective_rows = [
        Row(form, lower=-inf, upper=0.0, priority=coefficient, scale=form.scale(), limit=INTERNAL)
        for form, coefficient in program.objective_terms
    ]
    structure = ProgramStructure(
        size=program.size,
        separable=in_use,
        risks=tuple(_risk(x, models.index(id(x.model)), numbers) for x in program.risks.values()),
        variance=keys.index(program.risk.key) if program.risk_aversion > 0 else None,
        rows=tuple(_row(row, j, scale, keys, numbers) for j, row in enumerate(program.rows)),
        blocks=tuple(_block(x, f"block{b}", scale, numbers) for b, x in enumerate(program.blocks)),
        boxes=_boxes(program, numbers),
        objective_terms=tuple(
            _row(row, ~c, scale, keys, numbers) for c, row in enumerate(objective_rows)
        ),
    )
    return structure, numbers


def _risk(form: forms.Risk, index: int, numbers: Numbers) -> RiskShape:
    model, scale = form.model, form.scale()
    if factors := sparse_factors(model):
        numbers[f"{MATRIX_PREFIX}{index}loadings"] = factors.loadings
    root = factors.covariance_root if factors else model.root
    numbers[f"{MATRIX_PREFIX}{index}"] = root / scale
    if specific := bool(model.specific.any()):
        numbers[f"specific{index}"] = np.sqrt(model.specific) / scale
    if robust := form.uncertainty > 0:
        numbers[f"robust{index}"] = sqrt(form.uncertainty) * model.volatility / scale
    return RiskShape(
        model=index,
        centre=form.centre,
        rank=model.root.shape[1],
        specific=specific,
        robust=robust,
        factored=bool(factors),
    )


def sparse_factors(model: RiskModel) -> Factors | None:
    """The model's factors, if it is large and its loadings are mostly zero, as those on industries
    and countries are. Its root is dense even then, so the loadings are better stated apart."""
    if model.factors is None or model.root.size < SMALL_ROOT_ENTRIES:
        return None
    return model.factors if np.mean(model.factors.loadings != 0) < _SPARSE_DENSITY else None


def block_shape(block: Block) -> BlockShape:
    form = block.form
    masks = np.isfinite(block.lower).tobytes(), np.isfinite(block.upper).tobytes()
    return BlockShape(form.members.tobytes(), form.side, form.centre, masks, block.priority < inf)


def _block(block: Block, name: str, objective_scale: float, numbers: Numbers) -> BlockShape:
    for side, bound in ((LOWER, block.lower), (UPPER, block.upper)):
        numbers[f"{name}bound{side}"] = bound[np.isfinite(bound)]
    if block.priority < inf:
        numbers[f"{name}priority"] = np.array(block.priority / objective_scale)
    return block_shape(block)


def _row(
    row: Row, number: int, objective_scale: float, risks: list[forms.RiskKey], numbers: Numbers
) -> RowShape:
    shape_class, name, soft = FORM_SHAPES[row.form], term_name(number), row.priority < inf
    is_equality = shape_class.is_affine and row.lower == row.upper and not soft
    bounds = {EQUAL: row.upper} if is_equality else {LOWER: row.lower, UPPER: row.upper}
    sides = tuple(side for side, bound in bounds.items() if abs(bound) < inf)
    constant = shape_class.constant(row.form)
    for side in sides:
        numbers[f"{name}bound{side}"] = np.array((bounds[side] - constant) / row.scale)
    if soft:
        numbers[f"{name}priority"] = np.array(row.priority * row.scale / objective_scale)
    shape = shape_class.lay_out(row.form, FormSlot(numbers, name, row.scale, risks))
    return RowShape(shape, sides, soft)


def _boxes(program: Program, numbers: Numbers) -> tuple[BoxShape, ...]:
    """The hard boxes are merged into one. Each soft box has its own two sides."""
    lower, upper = program.hard_bounds
    fixed = lower == upper
    sides: list[tuple[int, Vector, Vector | None]] = [
        (EQUAL, np.where(fixed, lower, inf), None),
        (LOWER, np.where(fixed, inf, lower), None),
        (UPPER, np.where(fixed, inf, upper), None),
    ]
    for box in program.boxes:
        if box.priority < inf:
            per_weight = np.full(program.size, box.priority / program.scale) / box.size
            sides += [(LOWER, box.lower, per_weight), (UPPER, box.upper, per_weight)]
    shapes: list[BoxShape] = []
    for side, bound, priority in sides:
        present = np.isfinite(bound)
        if present.any():
            name = f"box{len(shapes)}"
            numbers[name] = bound[present]
            if priority is not None:
                numbers[f"{name}priority"] = priority[present]
            shapes.append(BoxShape(side, present.tobytes(), priority is not None))
    return tuple(shapes)
