"""/backtests, /calibrations and /tunings.

Each `prepare` function validates a request in full and returns the work, still to be run.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from api_schemas import backtest_results as results
from api_schemas import backtests as requests
from service.api.reading.optimize.limits import limit_names
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.reading.study.market import row_within
from service.api.reading.study.request import PreparedStudy, read_study
from service.api.reading.study.tuning import read_plan, read_rules, require_valid_changes
from service.api.writing.problems import write_notices
from service.api.writing.results import answer_fields
from service.api.writing.runs import run_fields, run_notices, write_search
from service.api.writing.settings import write_settings
from service.backtest import outlook, tuning
from service.backtest.calibration import calibrate
from service.backtest.record import RunRecord
from service.backtest.risk_sources import SWEEP_CACHE_BYTES, Estimates
from service.backtest.simulator import simulate
from service.backtest.study import Progress, Study
from service.backtest.sweep import Sweeper
from service.errors import InvalidInputError, pointer_to
from service.model.notice import Notice, carried

OpenSweeper: TypeAlias = Callable[[Study], AbstractContextManager[Sweeper]]
Work: TypeAlias = Callable[[OpenSweeper, Progress], results.JobResult]
Request = TypeVar("Request", bound=requests.Simulation)
# For progress only: a search is counted as this many runs, beside the one that closes a tuning.
_TYPICAL_TRIALS = 19


def _on_study(
    prepare: Callable[[Request, PreparedStudy], Work],
) -> Callable[[Request, ModelLookup], Work]:
    """Makes `prepare` take a request, by reading its study first. The study's warnings go with any
    error, whether that is raised in preparing or in the work."""

    def read_and_prepare(request: Request, lookup: ModelLookup) -> Work:
        prepared, settings = read_study(request, lookup), write_settings(request)
        with carried(prepared.notices):
            work = prepare(request, prepared)

        def work_with_warnings(open_sweeper: OpenSweeper, progress: Progress) -> results.JobResult:
            with carried(prepared.notices):
                result = work(open_sweeper, progress)
            result.settings = settings
            return result

        return work_with_warnings

    return read_and_prepare


@_on_study
def prepare_backtest(request: requests.BacktestRequest, prepared: PreparedStudy) -> Work:
    study, change, ahead = prepared.study, request.what_if, request.outlook
    change_row = study.first
    if change:
        change_row = row_within(study.market, change.date, study.first, study.last, "/what_if/date")
        require_valid_changes(prepared, [change.changes], "/what_if/changes")
    if ahead:
        outlook.resampling_rows(study)  # refuses too short a history before the job is queued
    dates = study.last - study.first + 1
    sizes_of_work = [dates, dates if change else 0, ahead.paths * ahead.periods if ahead else 0]

    def work(open_sweeper: OpenSweeper, progress: Progress) -> results.BacktestResult:
        base_progress, what_if_progress, outlook_progress = _split_progress(progress, sizes_of_work)
        record = simulate(study, study.make_policy({}), base_progress)
        result = results.BacktestResult(kind="backtest", **_common_fields(prepared, record))
        if change:
            other = simulate(
                study,
                study.make_policy({}),
                what_if_progress,
                {change_row: study.make_policy(change.changes)},
            )
            result.what_if = results.Run(**run_fields(other))
            result.warnings += write_notices(_only_in_what_if(record, other))
        if ahead:
            result.outlook = _outlook(ahead, study, record, open_sweeper, outlook_progress)
        return result

    return work


def _outlook(
    given: requests.Outlook,
    study: Study,
    record: RunRecord,
    open_sweeper: OpenSweeper,
    progress: Progress,
) -> list[results.OutlookQuantile] | None:
    """None if the account that it would start from has no value left."""
    account = record.final if given.holdings == "final" else study.account
    account = account.at_prices(study.market.marks[study.last])
    if not account.value > 0:
        return None
    paths = outlook.draw_paths(
        study, account, count=given.paths, periods=given.periods, block=given.block, seed=given.seed
    )
    with open_sweeper(replace(study, trades_at_start=given.holdings == "initial")) as sweeper:
        values, figures = outlook.outlook(sweeper, paths, given.quantiles, progress)
    return [
        results.OutlookQuantile(
            quantile=level,
            value=path,
            total_return=total_return,
            annual_volatility=volatility,
            max_drawdown=drawdown,
        )
        for level, path, (total_return, volatility, drawdown) in zip(
            given.quantiles, values.tolist(), figures.tolist(), strict=True
        )
    ]


@_on_study
def prepare_calibration(request: requests.CalibrationRequest, prepared: PreparedStudy) -> Work:
    limits = dict(zip(limit_names(request.policy.limits), request.policy.limits, strict=True))
    rules = read_rules(request)

    def work(open_sweeper: OpenSweeper, progress: Progress) -> results.CalibrationResult:
        record, found = calibrate(prepared.study, rules, progress)
        notices, softened = [], dict(limits)
        for name, priority, _, share in found:
            if priority is not None:
                softened[name] = limits[name].model_copy(
                    update={"priority": priority, "relax_order": None}
                )
                continue
            message = (
                f"The limit {name!r} binds on {share:.0%} of dates, so its rule gives a priority "
                "of zero, and it was left as it was. Tighten it"
                f"{', or use fraction_of_max' if share else ''}."
            )
            notices.append(Notice("zero_priority", message, pointer_to("/priorities", name)))
        return results.CalibrationResult(
            kind="calibration",
            **_common_fields(prepared, record, *notices),
            limits=list(softened.values()),
            priorities=[results.CalibratedPriority(**entry._asdict()) for entry in found],
        )

    return work


@_on_study
def prepare_tuning(request: requests.TuningRequest, prepared: PreparedStudy) -> Work:
    study = replace(prepared.study, estimates=Estimates(SWEEP_CACHE_BYTES))
    plan = read_plan(request, prepared)
    candidates = tuning.combinations(request.grid) if request.grid else tuning.one_at_a_time(plan)
    if request.grid:
        require_valid_changes(prepared, candidates, "/grid")
    windows = tuning.training_windows(study, request.training_years, prepared.earliest)
    if request.method == "walk_forward" and not windows:
        detail = "Walk-forward tuning needs history before a year's start. Give more dates."
        raise InvalidInputError(detail, "/market/dates")

    def work(open_sweeper: OpenSweeper, progress: Progress) -> results.TuningResult:
        searching, closing = _split_progress(progress, [_TYPICAL_TRIALS, 1])
        with open_sweeper(study) as sweeper:
            if request.method == "walk_forward":
                searches, record = tuning.walk_forward(study, sweeper, plan, windows, progress)
            elif request.method == "cyclic":
                searches = [tuning.cyclic(sweeper, plan, searching)]
            else:
                searches = [tuning.compare(sweeper, plan, candidates, searching)]
        best = searches[-1].best
        if request.method != "walk_forward":
            record = simulate(prepared.study, study.make_policy(best.parameters), closing)
        notices = []
        if not all(search.best.within_guards for search in searches):
            message = "The given parameters break the guards, and no trial improved within them."
            notices.append(Notice("outside_guards", message, "/guards"))
        tuned = prepared.maker.changed(best.parameters)
        return results.TuningResult(
            kind="tuning",
            **_common_fields(prepared, record, *notices),
            parameters=dict(best.parameters),
            limits=tuned.limits,
            objective=tuned.objective,
            searches=[write_search(search, study.market) for search in searches],
        )

    return work


def _common_fields(prepared: PreparedStudy, record: RunRecord, *notices: Notice) -> dict[str, Any]:
    fields = answer_fields([*prepared.notices, *run_notices(record), *notices])
    return fields | run_fields(record) | {"assets": prepared.study.market.assets}


def _only_in_what_if(base: RunRecord, other: RunRecord) -> list[Notice]:
    known = {notice.code for notice in run_notices(base)}
    return [
        Notice(notice.code, f"In the what-if run: {notice.message}", "/what_if/changes")
        for notice in run_notices(other)
        if notice.code not in known
    ]


def _split_progress(progress: Progress, weights: list[int]) -> list[Progress]:
    """A callback for each consecutive part of a job, whose shares of it are in proportion to
    `weights`."""

    def part(index: int) -> Progress:
        return lambda share: progress(
            (sum(weights[:index]) + share * weights[index]) / sum(weights)
        )

    return [part(index) for index in range(len(weights))]
