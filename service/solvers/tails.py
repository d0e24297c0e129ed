"""Solves programs with a CVaR or a worst loss over many scenarios, on working sets of them.

Such a measure is the largest q'losses over 0 <= q <= caps with sum(q) = 1. With the losses in
falling order, q is at its cap until the caps add up to 1, which is the tail's edge, and zero after
that. So only the scenarios near the edge matter one by one. Those deep in the tail are merged into
their average, and those far outside it are left out.

Both changes restrict q, so the reduced measure is never above the true one, and the reduced program
is a relaxation. If no scenario is misplaced at its answer, the two measures agree there, and the
answer is optimal. Otherwise the working set grows, and the program is solved again.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.forms.scenario_risk import TAILS
from service.model.program import Stages
from service.solvers.solution import Candidate, CheckFailedError

# Solves stages, and returns their candidates. It is told whether rough weights will do.
CandidateSource = Callable[[Stages, bool], list[Candidate]]
_TailForms = dict[tuple[int, int], forms.ScenarioRisk]  # by stage, and number in `Program.terms`


class _EdgeBand(NamedTuple):
    """The scenarios that are kept one by one, by the running total of their caps in falling order
    of loss. The tail's edge is at 1. A wider band makes a solve dearer, and another less likely."""

    start: float
    end: float


_WIDE_BAND = _EdgeBand(0.6, 1.5)  # about rough weights, which may rank the scenarios badly
_MEDIUM_BAND = _EdgeBand(0.7, 1.3)  # about the optimum of a sample, which ranks them better
_NARROW_BAND = _EdgeBand(0.9, 1.1)  # about an answer on a working set, which is nearly right
_LEAST_SCENARIOS = 1500  # with fewer, one solve on them all is as quick as several on a set
_LEAST_FOR_SAMPLING = 20_000  # from here on, a narrower band repays the solve on a sample
_SAMPLE_STRIDE = 4  # a sample takes one scenario in so many; a sparser one has a noisier tail
_LEAST_MARGIN = 20  # scenarios past the band, since that of a short tail holds hardly any
# An optimum can tie about one scenario per asset at the edge, so the margin grows by as many. It
# stops at this, since in a large universe most assets are at a bound and tie none.
_MOST_TIED = 500
_GROWTH = 4  # a failed solve adds about so many times the set, so that few failures reach them all
_ROUNDING = 1e-12  # caps that should add up to 1 may fall short by this


class _WorkingSet:
    """Which scenarios of one form are kept. The masks have the shape (S,).

    `kept` scenarios are in the reduced form: as part of one average if they are also `merged`, and
    otherwise one by one.
    """

    def __init__(self, form: forms.ScenarioRisk, weights: Vector, merging: bool = True) -> None:
        self.form = form
        self._reset(merging)
        self._will_restart = merging and _needs_sampling(form)
        self._include_band(weights, _MEDIUM_BAND if self._will_restart else _WIDE_BAND)

    def _reset(self, merging: bool) -> None:
        """`_include_band` then keeps the worst scenarios, and unmerges all but the deepest."""
        self.kept = np.zeros(self.form.caps.size, dtype=bool)
        self.merged = (self.form.caps > 0) & merging

    def update(self, weights: Vector) -> None:
        """Takes in the scenarios about the edge at these weights. A very large set first starts
        afresh, but only once. Apart from that a set only grows, so the rounds come to an end."""
        if self._will_restart:
            self._reset(merging=True)
        self._include_band(weights, _NARROW_BAND if self._will_restart else _WIDE_BAND)
        self._will_restart = False

    def _include_band(self, weights: Vector, band: _EdgeBand) -> None:
        order = np.argsort(-self.form.losses(weights), kind="stable")
        order = order[self.form.caps[order] > 0]
        first, last = np.searchsorted(np.cumsum(self.form.caps[order]), band)
        margin = _LEAST_MARGIN + min(weights.size, _MOST_TIED)
        self.kept[order[: last + margin]] = True
        self.merged[order[max(first - margin // 2, 0) :]] = False

    def grow(self) -> bool:
        """For when a solve fails, as it may if too few scenarios leave the weights unbounded. Adds
        evenly spaced scenarios and unmerges all. Returns False if the set was whole already."""
        was_whole = self.kept.all() and not self.merged.any()
        stride = max(self.kept.size // (_GROWTH * int(self.kept.sum())), 1)
        self.kept[::stride] = True
        self.merged[:] = False
        return not was_whole

    def is_exact_at(self, weights: Vector) -> bool:
        """Whether the tail needs no scenario that is left out, and holds each merged one whole."""
        losses, caps = self.form.losses(weights), self.form.caps
        worst_left_out = losses[~self.kept & (caps > 0)].max(initial=-np.inf)
        mildest_merged = losses[self.merged].min(initial=np.inf)
        kept_fill_the_tail = caps[self.kept & (losses >= worst_left_out)].sum() >= 1 - _ROUNDING
        merged_fit_in_it = caps[self.merged | (losses > mildest_merged)].sum() <= 1
        return bool(kept_fill_the_tail and merged_fit_in_it)

    def reduced_form(self) -> forms.ScenarioRisk:
        """The form on the single scenarios, followed by the average of the merged ones."""
        form, single = self.form, self.kept & ~self.merged
        caps = form.caps[self.merged]
        average = caps @ form.returns[self.merged] / (caps.sum() or 1.0)
        returns = np.vstack((form.returns[single], average))
        return replace(form, returns=returns, caps=np.append(form.caps[single], caps.sum()))

    def full_duals(self, reduced_duals: Vector) -> Vector:
        """Duals (S,) from those of the reduced form. The merged scenarios share their average's, in
        proportion to their caps."""
        duals = self.form.caps * self.merged
        duals *= reduced_duals[-1] / (duals.sum() or 1.0)
        duals[self.kept & ~self.merged] = reduced_duals[:-1]
        return duals


def on_working_sets(
    solve: CandidateSource, stages: Stages, start: Vector | None
) -> list[Candidate]:
    """Candidates for the stages, with duals for all of their scenarios. `start`, if given, is
    weights near the answer, about which the first sets are chosen."""
    large = _large_tails(stages)
    if not large:
        return solve(stages, False)
    near = _rough_weights(solve, stages, large) if start is None else [start] * len(stages)
    sets = {(s, number): _WorkingSet(form, near[s]) for (s, number), form in large.items()}

    while True:
        reduced = {key: working.reduced_form() for key, working in sets.items()}
        try:
            candidates = solve(_with_forms(stages, reduced), False)
        except CheckFailedError:
            grown = [working.grow() for working in sets.values()]
            if not any(grown):
                raise
            continue
        if all(working.is_exact_at(candidates[s].weights) for (s, _), working in sets.items()):
            break
        for (s, _), working in sets.items():
            working.update(candidates[s].weights)
    for (s, number), working in sets.items():
        candidates[s].form_duals[number] = working.full_duals(candidates[s].form_duals[number])
    return candidates


def _large_tails(stages: Stages) -> _TailForms:
    """The forms that are worth a working set."""
    large: _TailForms = {}
    for s, stage in enumerate(stages):
        for form in stage.forms_of(forms.ScenarioRisk):
            if form.measure in TAILS and form.caps.size >= _LEAST_SCENARIOS:
                large |= {(s, j): form for j, term in stage.terms.items() if term.form is form}
    return large


def _rough_weights(solve: CandidateSource, stages: Stages, large: _TailForms) -> list[Vector]:
    """Each stage's weights for choosing the first sets. With very many scenarios, they are the
    optimum on a sample. Otherwise they come from a rough solve on the scenarios that are worst for
    equal weights. If that fails, they are equal weights."""
    equal = np.full(stages[0].size, 1 / stages[0].size)
    samples = {key: _sample(form) for key, form in large.items() if _needs_sampling(form)}
    with suppress(CheckFailedError):
        if samples:
            candidates = on_working_sets(solve, _with_forms(stages, samples), None)
        else:
            worst = {
                key: _WorkingSet(form, equal, merging=False).reduced_form()
                for key, form in large.items()
            }
            candidates = solve(_with_forms(stages, worst), True)
        return [candidate.weights for candidate in candidates]
    return [equal] * len(stages)


def _needs_sampling(form: forms.ScenarioRisk) -> bool:
    return bool(np.count_nonzero(form.caps) >= _LEAST_FOR_SAMPLING)


def _sample(form: forms.ScenarioRisk) -> forms.ScenarioRisk:
    """The form on evenly spaced scenarios, whose caps are raised to keep their total."""
    rows = np.flatnonzero(form.caps)[::_SAMPLE_STRIDE]
    caps = form.caps[rows] * (form.caps.sum() / form.caps[rows].sum())
    return replace(form, returns=form.returns[rows], caps=caps)


def _with_forms(stages: Stages, replacements: _TailForms) -> Stages:
    replaced = []
    for s, stage in enumerate(stages):
        rows = tuple(
            row._replace(form=replacements.get((s, j), row.form))
            for j, row in enumerate(stage.rows)
        )
        terms = tuple(
            term._replace(form=replacements.get((s, ~c), term.form))
            for c, term in enumerate(stage.objective_terms)
        )
        replaced.append(replace(stage, rows=rows, objective_terms=terms))
    return tuple(replaced)
