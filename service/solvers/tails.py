"""Only the scenarios in a tail matter. So solve on a working set, and add those that enter it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.forms.scenario_risk import TAILS
from service.model.program import Program, Stages
from service.solvers.solution import Candidate, CheckFailedError, Promising

Claimer = Callable[[Stages, Promising], list[Candidate]]
_FEWEST = 1500  # scenarios, for a working set to save time
_MARGIN = 1.5  # times the tail, and then this many for each asset: an optimum ties up to one each
_PER_ASSET, _MOST_TIED = 1.0, 500


class _Tail:
    def __init__(self, form: forms.ScenarioRisk, start: Vector) -> None:
        self.form, self.used = form, np.zeros(form.caps.size, dtype=bool)
        self.widen(start)

    def widen(self, weights: Vector) -> None:
        losses, caps = self.form.losses(weights), self.form.caps
        order = np.argsort(-losses, kind="stable")
        order = order[caps[order] > 0]
        count = int(np.searchsorted(np.cumsum(caps[order]), _MARGIN))
        self.used[order[: count + 20 + int(min(_PER_ASSET * weights.size, _MOST_TIED))]] = True

    def covers(self, weights: Vector) -> bool:
        losses, caps = self.form.losses(weights), self.form.caps
        highest = losses[~self.used & (caps > 0)].max(initial=-np.inf)
        return bool(caps[self.used & (losses >= highest)].sum() >= 1 - 1e-12)


def on_working_sets(claimer: Claimer, stages: Stages, start: Vector) -> list[Candidate]:
    """A claim on fewer scenarios is one on all, once no other scenario is in its tails."""
    tails = {
        (s, number): _Tail(form, start)
        for s, stage in enumerate(stages)
        for number, (form, *_) in stage.terms.items()
        if isinstance(form, forms.ScenarioRisk)
        and form.measure in TAILS
        and form.caps.size >= _FEWEST
    }

    def promising(weights: Matrix) -> bool:
        return all(tail.covers(weights[s // 2]) for (s, _), tail in tails.items())

    while True:
        rows = {key: np.flatnonzero(tail.used) for key, tail in tails.items()}
        try:
            claims = claimer(
                tuple(_among(x, s, rows) for s, x in enumerate(stages)) if tails else stages,
                promising,
            )
        except CheckFailedError:
            if all(tail.used.all() for tail in tails.values()):
                raise
            for tail in tails.values():  # so few may leave the weights without a bound
                tail.used[:: max(tail.used.size // (4 * int(tail.used.sum())), 1)] = True
            continue
        if promising(np.array([claim.weights for claim in claims[::2]])):
            break
        for (s, _), tail in tails.items():
            tail.widen(claims[s].weights)
    for (s, number), tail in tails.items():
        prices = np.zeros(tail.used.size)
        prices[rows[s, number]] = claims[s].prices[number]
        claims[s].prices[number] = prices
    return claims


def _among(program: Program, stage: int, rows: dict[tuple[int, int], Indices]) -> Program:
    terms = [
        term._replace(form=term.form.among(rows[stage, number]))
        if isinstance(term.form, forms.ScenarioRisk) and (stage, number) in rows
        else term
        for number, term in program.terms.items()
    ]
    count = len(program.rows)
    return replace(program, rows=tuple(terms[:count]), charges=tuple(terms[count:]))  # type: ignore[arg-type]
