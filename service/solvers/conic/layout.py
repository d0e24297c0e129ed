"""Split a program into its structure, which keys the cache, and its numbers, scaled to order one.

Weights stay as they are. The objective and each row are divided by their unit.
"""

from math import inf, sqrt
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.forms import Centre
from service.model.program import Program, Row

Numbers: TypeAlias = dict[str, Vector]


class RowShape(NamedTuple):
    form: Literal["linear", "abs", "risk", "largest"]
    detail: int  # the centre, or the count
    sides: tuple[int, ...]  # 1 for an upper bound, -1 for a lower one, 0 for a hard equality
    soft: bool


class BoxShape(NamedTuple):
    """One side of a box. Which assets have the bound is structure: infinities break solvers."""

    side: int
    assets: bytes  # a boolean mask
    soft: bool


class Structure(NamedTuple):
    size: int
    rank: int
    specific: bool
    robust: bool
    impact: bool
    kinks: tuple[Centre, ...]
    variance: Centre | None
    rows: tuple[RowShape, ...]
    boxes: tuple[BoxShape, ...]


def lay_out(program: Program) -> tuple[Structure, Numbers]:
    unit = program.unit
    kinks = tuple(centre for centre in Centre if program.kinks[centre].any())
    numbers: Numbers = {"cost": program.cost / unit}
    numbers |= {f"kink{centre}": program.kinks[centre] / unit for centre in kinks}
    numbers |= {f"centre{centre}": program.centres[centre] for centre in Centre if centre}
    if program.has_impact:
        numbers["impact"] = program.impact / unit
    risk = program.risk
    if program.risks:
        scale = risk.unit()
        numbers["root"] = risk.model.root / scale
        numbers["aversion"] = np.array(program.risk_aversion * scale**2 / unit)
        if risk.model.specific.any():
            numbers["specific"] = np.sqrt(risk.model.specific) / scale
        if risk.uncertainty > 0:
            numbers["robust"] = sqrt(risk.uncertainty) * risk.model.volatility / scale
    structure = Structure(
        size=program.size,
        rank=risk.model.root.shape[1] if program.risks else 0,
        specific="specific" in numbers,
        robust="robust" in numbers,
        impact="impact" in numbers,
        kinks=kinks,
        variance=risk.centre if program.risk_aversion > 0 else None,
        rows=tuple(_row(row, f"row{j}", unit, numbers) for j, row in enumerate(program.rows)),
        boxes=_boxes(program, numbers),
    )
    return structure, numbers


def _row(row: Row, name: str, unit: float, numbers: Numbers) -> RowShape:
    form, soft = row.form, row.priority < inf
    constant = form.constant if isinstance(form, forms.Linear) else 0.0
    bounds = (
        {0: row.upper} if row.lower == row.upper and not soft else {-1: row.lower, 1: row.upper}
    )
    sides = tuple(side for side, bound in bounds.items() if abs(bound) < inf)
    for side in sides:
        numbers[f"{name}bound{side}"] = np.array((bounds[side] - constant) / row.unit)
    if soft:
        numbers[f"{name}priority"] = np.array(row.priority * row.unit / unit)
    match form:
        case forms.Linear():
            numbers[name] = form.coefficients / row.unit
            return RowShape("linear", 0, sides, soft)
        case forms.AbsSum():
            numbers[name] = form.coefficients / row.unit
            return RowShape("abs", form.centre, sides, soft)
        case forms.Risk():
            return RowShape("risk", form.centre, sides, soft)
        case forms.LargestSum():
            return RowShape("largest", form.count, sides, soft)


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
            charge = np.full(program.size, box.priority / program.unit) / box.size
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
