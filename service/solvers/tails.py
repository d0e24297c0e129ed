"""Only the scenarios about the edge of a tail matter one by one. So solve on a working set of
those, with the ones deep in the tail as their average, and add any that turn out misplaced."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.forms.scenario_risk import TAILS
from service.model.program import Stages
from service.solvers.solution import Candidate, CheckFailedError

Claimer = Callable[[Stages, bool], list[Candidate]]  # told whether rough weights will do
_Forms = dict[tuple[int, int], forms.ScenarioRisk]  # by stage and number
_FEWEST = 1500  # scenarios, for a working set to save time
_MANY, _ONE_IN = 20_000, 4  # from so many on, a sample gives the first weights
# The set lies between two depths, in tails: about rough weights, a sample's, or an answer's.
_WIDE, _MIDDLING, _NARROW = (0.6, 1.5), (0.7, 1.3), (0.9, 1.1)
_MOST_TIED = 500  # it reaches a scenario further for each asset, since an optimum ties so many


class _Tail:
    def __init__(self, form: forms.ScenarioRisk, weights: Vector, merging: bool = True) -> None:
        self.form, self.used, self.deep = form, form.caps < 0, (form.caps > 0) & merging
        self._afresh = merging and _is_many(form)
        self._widen(weights, _MIDDLING if self._afresh else _WIDE)

    def follow(self, weights: Vector) -> None:
        """A large set starts afresh about its first answer. Then it only grows, so rounds end."""
        if self._afresh:
            self.used, self.deep = self.form.caps < 0, self.form.caps > 0
        self._widen(weights, _NARROW if self._afresh else _WIDE)
        self._afresh = False

    def _widen(self, weights: Vector, depths: tuple[float, float]) -> None:
        order = np.argsort(-self.form.losses(weights), kind="stable")
        order = order[self.form.caps[order] > 0]
        first, last = np.searchsorted(np.cumsum(self.form.caps[order]), depths)
        more = 20 + min(weights.size, _MOST_TIED)
        self.used[order[: last + more]] = True
        self.deep[order[max(first - more // 2, 0) :]] = False

    def grow(self) -> bool:
        """So few may leave the weights without a bound. Whether there were more."""
        whole = self.used.all() and not self.deep.any()
        self.used[:: max(self.used.size // (4 * int(self.used.sum())), 1)] = True
        self.deep[:] = False
        return not whole

    def covers(self, weights: Vector) -> bool:
        losses, caps = self.form.losses(weights), self.form.caps
        highest = losses[~self.used & (caps > 0)].max(initial=-np.inf)
        lowest = losses[self.deep].min(initial=np.inf)
        above = (
            caps[self.used & (losses >= highest)].sum(),
            caps[self.deep | (losses > lowest)].sum(),
        )
        return bool(above[0] >= 1 - 1e-12 and above[1] <= 1)

    def smaller(self) -> forms.ScenarioRisk:
        """Never above the whole, and equal to it where that is covered. The average comes last."""
        form, single = self.form, self.used & ~self.deep
        caps = form.caps[self.deep]
        average = caps @ form.returns[self.deep] / (caps.sum() or 1.0)
        returns = np.vstack((form.returns[single], average))
        return replace(form, returns=returns, caps=np.append(form.caps[single], caps.sum()))

    def spread(self, prices: Vector) -> Vector:
        """Those of the smaller form, over all the scenarios."""
        whole = self.form.caps * self.deep
        whole *= prices[-1] / (whole.sum() or 1.0)
        whole[self.used & ~self.deep] = prices[:-1]
        return whole


def on_working_sets(claimer: Claimer, stages: Stages, start: Vector | None) -> list[Candidate]:
    """`start` is near the answer."""
    large: _Forms = {
        (s, number): form
        for s, stage in enumerate(stages)
        for number, (form, *_) in stage.terms.items()
        if isinstance(form, forms.ScenarioRisk)
        and form.measure in TAILS
        and form.caps.size >= _FEWEST
    }
    if not large:
        return claimer(stages, False)
    near = _rough(claimer, stages, large) if start is None else [start] * len(stages)
    tails = {(s, number): _Tail(form, near[s]) for (s, number), form in large.items()}

    while True:
        try:
            claims = claimer(_with(stages, {key: x.smaller() for key, x in tails.items()}), False)
        except CheckFailedError:
            if not sum(tail.grow() for tail in tails.values()):
                raise
            continue
        if all(tail.covers(claims[s].weights) for (s, _), tail in tails.items()):
            break
        for (s, _), tail in tails.items():
            tail.follow(claims[s].weights)
    for (s, number), tail in tails.items():
        claims[s].form_duals[number] = tail.spread(claims[s].form_duals[number])
    return claims


def _rough(claimer: Claimer, stages: Stages, large: _Forms) -> list[Vector]:
    """Each stage's weights: for a sample of very many scenarios, and else roughly, for those that
    hurt equal weights most."""
    equal = np.full(stages[0].size, 1 / stages[0].size)
    samples = {key: _sample(x) for key, x in large.items() if _is_many(x)}
    with suppress(CheckFailedError):
        if samples:
            return [x.weights for x in on_working_sets(claimer, _with(stages, samples), None)]
        worst = {key: _Tail(form, equal, merging=False).smaller() for key, form in large.items()}
        return [claim.weights for claim in claimer(_with(stages, worst), True)]
    return [equal] * len(stages)


def _is_many(form: forms.ScenarioRisk) -> bool:
    return bool(np.count_nonzero(form.caps) >= _MANY)


def _sample(form: forms.ScenarioRisk) -> forms.ScenarioRisk:
    rows = np.flatnonzero(form.caps)[::_ONE_IN]
    caps = form.caps[rows] * (form.caps.sum() / form.caps[rows].sum())
    return replace(form, returns=form.returns[rows], caps=caps)


def _with(stages: Stages, instead: _Forms) -> Stages:
    return tuple(
        replace(
            stage,
            rows=tuple(
                x._replace(form=instead.get((s, j), x.form)) for j, x in enumerate(stage.rows)
            ),
            objective_terms=tuple(
                x._replace(form=instead.get((s, ~c), x.form))
                for c, x in enumerate(stage.objective_terms)
            ),
        )
        for s, stage in enumerate(stages)
    )
