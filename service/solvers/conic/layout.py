"""Split a program into its structure, which keys the cache, and its numbers, scaled to order one.

Weights stay as they are. The objective and each row are divided by their unit.
"""

from math import inf, sqrt
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.program import INTERNAL, Block, Program, Row
from service.model.risk import Factors, RiskModel
from service.model.separable_terms import SLOPE

Numbers: TypeAlias = dict[str, Vector]
SMALL_ENTRIES = 40_000  # of a risk model's root
_OWN_PARTS = ("coefficients", "slopes", "impact", "squares")


class RowShape(NamedTuple):
    form: Literal["linear", "own", "kinked", "risk", "largest", "scenarios", "logs", "cvxpy"]
    detail: int  # the centre, the risk's place in `risks`, or how many are summed
    sides: tuple[int, ...]  # 1 for an upper bound, -1 for a lower one, 0 for a hard equality
    soft: bool
    layers: tuple[
        str, ...
    ] = ()  # the parts of an own sum, the places of a kinked one, or a measure
    assets: bytes = b""  # a mask of those whose logarithms are summed
    stated: forms.CvxpyForm | None = None  # its numbers are built in, so it is never cached


class RiskShape(NamedTuple):
    model: int  # names its numbers; risks about different centres share them
    centre: int
    rank: int
    specific: bool
    robust: bool
    factored: bool  # its root comes as loadings, and the root of the factors' covariance


class BlockShape(NamedTuple):
    """Each group that has a bound is part of the structure."""

    members: bytes
    side: forms.Side
    centre: int
    bounded: tuple[bytes, bytes]  # masks, below and above
    soft: bool


class BoxShape(NamedTuple):
    """One side of a box. Which assets have the bound is structure: infinities break solvers."""

    side: int
    assets: bytes  # a boolean mask
    soft: bool


class Structure(NamedTuple):
    size: int
    layers: tuple[int, ...]  # those of the own terms that are not all zero
    risks: tuple[RiskShape, ...]
    variance: int | None  # the objective's place in `risks`
    rows: tuple[RowShape, ...]
    blocks: tuple[BlockShape, ...]
    boxes: tuple[BoxShape, ...]
    charges: tuple[RowShape, ...]


def lay_out(program: Program) -> tuple[Structure, Numbers]:
    unit, own, keys = program.scale, program.separable, list(program.risks)
    layers = tuple(
        layer for layer in range(len(own.coefficients)) if layer == SLOPE or own.has(layer)
    )
    numbers: Numbers = {f"layer{layer}": own.coefficients[layer] / unit for layer in layers}
    numbers |= {f"centre{p}": place for p, place in enumerate(own.centres) if p}
    numbers["aversion"] = np.array(program.risk_aversion * program.risk.scale() ** 2 / unit)
    models = list(dict.fromkeys(id(form.model) for form in program.risks.values()))
    structure = Structure(
        size=program.size,
        layers=layers,
        risks=tuple(_risk(x, models.index(id(x.model)), numbers) for x in program.risks.values()),
        variance=keys.index(program.risk.key) if program.risk_aversion > 0 else None,
        rows=tuple(_row(row, f"row{j}", unit, keys, numbers) for j, row in enumerate(program.rows)),
        blocks=tuple(_block(x, f"block{b}", unit, numbers) for b, x in enumerate(program.blocks)),
        boxes=_boxes(program, numbers),
        charges=tuple(
            _row(
                Row(form, -inf, 0.0, price, form.scale(), INTERNAL), f"row{~c}", unit, keys, numbers
            )
            for c, (form, price) in enumerate(program.objective_terms)
        ),
    )
    return structure, numbers


def _risk(form: forms.Risk, index: int, numbers: Numbers) -> RiskShape:
    model, scale = form.model, form.scale()
    if factors := sparse_factors(model):
        numbers[f"root{index}loadings"] = factors.loadings
    numbers[f"root{index}"] = (factors.covariance_root if factors else model.root) / scale
    if specific := bool(model.specific.any()):
        numbers[f"specific{index}"] = np.sqrt(model.specific) / scale
    if robust := form.uncertainty > 0:
        numbers[f"robust{index}"] = sqrt(form.uncertainty) * model.volatility / scale
    return RiskShape(index, form.centre, model.root.shape[1], specific, robust, bool(factors))


def sparse_factors(model: RiskModel) -> Factors | None:
    """Industries and countries leave loadings mostly zero, and the root is full."""
    if model.factors is None or model.root.size < SMALL_ENTRIES:
        return None
    return model.factors if np.mean(model.factors.loadings != 0) < 0.5 else None


def block_shape(block: Block) -> BlockShape:
    form, masks = (
        block.form,
        (np.isfinite(block.lower).tobytes(), np.isfinite(block.upper).tobytes()),
    )
    return BlockShape(form.members.tobytes(), form.side, form.centre, masks, block.priority < inf)


def _block(block: Block, name: str, unit: float, numbers: Numbers) -> BlockShape:
    for side, bound in ((-1, block.lower), (1, block.upper)):
        numbers[f"{name}bound{side}"] = bound[np.isfinite(bound)]
    if block.priority < inf:
        numbers[f"{name}priority"] = np.array(block.priority / unit)
    return block_shape(block)


def _row(
    row: Row, name: str, unit: float, risks: list[forms.RiskKey], numbers: Numbers
) -> RowShape:
    form, soft = row.form, row.priority < inf
    constant = form.constant if isinstance(form, forms.Linear) else 0.0
    if isinstance(form, forms.SeparableSum) and form.slopes is not None:
        constant = -float(form.slopes @ form.origin)
    if isinstance(form, forms.PiecewiseLinear):
        constant = float(form.constants.sum())
    equation = isinstance(form, forms.Linear) and row.lower == row.upper and not soft
    bounds = {0: row.upper} if equation else {-1: row.lower, 1: row.upper}
    sides = tuple(side for side, bound in bounds.items() if abs(bound) < inf)
    for side in sides:
        numbers[f"{name}bound{side}"] = np.array((bounds[side] - constant) / row.scale)
    if soft:
        numbers[f"{name}priority"] = np.array(row.priority * row.scale / unit)
    match form:
        case forms.Linear():
            numbers[name] = form.coefficients / row.scale
            return RowShape("linear", 0, sides, soft)
        case forms.SeparableSum():
            parts = {part: x for part in _OWN_PARTS if (x := getattr(form, part)) is not None}
            numbers |= {f"{name}{part}": x / row.scale for part, x in parts.items()}
            return RowShape("own", form.centre, sides, soft, tuple(parts))
        case forms.PiecewiseLinear():
            kinks = {str(p): kink for p, kink in enumerate(form.separable.kinks) if kink.any()}
            numbers |= {f"{name}at{p}": kink / row.scale for p, kink in kinks.items()}
            numbers[name] = form.separable.slope / row.scale
            return RowShape("kinked", 0, sides, soft, tuple(kinks))
        case forms.Risk():
            return RowShape("risk", risks.index(form.key), sides, soft)
        case forms.SumOfLargest():
            return RowShape("largest", form.count, sides, soft)
        case forms.ScenarioRisk():
            numbers[f"root{name}"], numbers[name] = (x / row.scale for x in form.as_matrix())
            numbers[f"{name}caps"] = form.caps ** (0.5 if form.measure == "semideviation" else 1)
            return RowShape("scenarios", form.caps.size, sides, soft, (form.measure,))
        case forms.LogBarrier():
            numbers[name] = form.budgets[form.budgets > 0]
            return RowShape("logs", 0, sides, soft, assets=(form.budgets > 0).tobytes())
    assert isinstance(form, forms.CvxpyForm)
    numbers[name] = np.array(1 / row.scale)
    return RowShape("cvxpy", 0, sides, soft, stated=form)


def _boxes(program: Program, numbers: Numbers) -> tuple[BoxShape, ...]:
    lower, upper = program.hard_bounds
    fixed = lower == upper
    sides: list[tuple[int, Vector, Vector | None]] = [
        (0, np.where(fixed, lower, inf), None),
        (-1, np.where(fixed, inf, lower), None),
        (1, np.where(fixed, inf, upper), None),
    ]
    for box in program.boxes:
        if box.priority < inf:
            charge = np.full(program.size, box.priority / program.scale) / box.size
            sides += [(-1, box.lower, charge), (1, box.upper, charge)]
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
