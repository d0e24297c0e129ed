"""One record per operation, for the router, the OpenAPI document, workers, jobs and commands."""

from typing import Any

from api_schemas import backtests, forecasts, jobs, optimize, plans, rebalance, results, risk_models
from api_schemas.lookups import ById, JobPage, JobPaging, Paging, RiskModelPage
from service.api import operations as run
from service.api.operations import stored
from service.api.operations.records import Batch, Computation, Lookup, Operation, Submission
from service.api.reading import memory

# fmt: off
OPTIMIZE = Computation(
    "POST /optimize", "optimize", "Find target weights, trades and orders",
    request=optimize.OptimizeRequest, response=results.OptimizeResponse,
    memory=memory.to_optimize,
    function=lambda request, context: run.optimize.run_optimize(
        request, context.risk_model, context.deadline(request.options.time_limit_seconds)),
)
FRONTIER = Computation(
    "POST /frontier", "frontier", "Trace the trade-off of risk and return",
    request=optimize.FrontierRequest, response=results.FrontierResponse,
    memory=memory.to_optimize,
    function=lambda request, context: run.optimize.run_frontier(
        request, context.risk_model, context.deadline(request.options.time_limit_seconds)),
)
PLAN = Computation(
    "POST /optimize/plan", "optimize_plan", "Plan trades over several periods",
    request=plans.PlanRequest, response=plans.PlanResponse,
    memory=memory.to_optimize,
    function=lambda request, context: run.plans.run_plan(
        request, context.risk_model, context.deadline(request.options.time_limit_seconds)),
)
REBALANCE = Computation(
    "POST /rebalance", "rebalance", "Trade a back-test's policy on its last date",
    request=rebalance.RebalanceRequest, response=rebalance.RebalanceResponse,
    memory=memory.to_rebalance,
    function=lambda request, context: run.rebalance.run_rebalance(
        request, context.risk_model, context.deadline(request.options.time_limit_seconds)),
)
_PORTFOLIOS: list[Operation] = [
    OPTIMIZE,
    Batch(
        "POST /optimize/batch", "optimize_batch", "Optimise many portfolios at once",
        request=optimize.BatchRequest, response=results.BatchResponse, each=OPTIMIZE),
    PLAN,
    FRONTIER,
    REBALANCE,
]
_RISK_MODELS: list[Operation] = [
    Computation(
        "POST /risk-models", "store_risk_model", "Store a risk model", status=201,
        request=risk_models.RiskModelUpload, response=risk_models.StoredRiskModel,
        memory=memory.to_store,
        function=lambda request, context: run.risk_models.run_upload(
            request, context.storage.models, context.tenant)),
    Lookup(
        "GET /risk-models", "list_risk_models", "List the stored models",
        parameters=Paging, response=RiskModelPage, function=stored.list_risk_models),
    Lookup(
        "GET /risk-models/{id}", "get_risk_model", "Describe a stored model",
        parameters=ById, response=risk_models.StoredRiskModel, function=stored.get_risk_model),
    Lookup(
        "DELETE /risk-models/{id}", "delete_risk_model", "Delete a stored model",
        parameters=ById, status=204, function=stored.delete_risk_model),
]
_FORECASTS: list[Operation] = [
    Computation(
        "POST /forecasts/covariance", "estimate_covariance", "Estimate a risk model",
        request=forecasts.CovarianceRequest, response=forecasts.CovarianceResponse,
        memory=memory.to_estimate_covariance,
        function=lambda request, _: run.estimates.run_covariance(request)),
    Computation(
        "POST /forecasts/mean", "estimate_mean", "Estimate means from history",
        request=forecasts.HistoricalRequest, response=forecasts.MeanResponse,
        memory=memory.to_read_history,
        function=lambda request, _: run.estimates.run_mean(request)),
    Computation(
        "POST /forecasts/winsorize", "winsorize", "Clip extreme means",
        request=forecasts.WinsorizeRequest, response=forecasts.MeanResponse,
        memory=memory.to_transform_mean,
        function=lambda request, _: run.forecasts.run_winsorize(request)),
    Computation(
        "POST /forecasts/gaussianize", "gaussianize", "Map means onto a Gaussian",
        request=forecasts.MeanRequest, response=forecasts.MeanResponse,
        memory=memory.to_transform_mean,
        function=lambda request, _: run.forecasts.run_gaussianize(request)),
    Computation(
        "POST /forecasts/combine", "combine_means", "Combine several mean forecasts",
        request=forecasts.CombineRequest, response=forecasts.MeanResponse,
        memory=memory.to_combine,
        function=lambda request, _: run.forecasts.run_combine(request)),
    Computation(
        "POST /forecasts/black-litterman", "black_litterman", "Blend market and views",
        request=forecasts.BlackLittermanRequest, response=forecasts.BlackLittermanResponse,
        memory=memory.to_blend_views,
        function=lambda request, context: run.forecasts.run_black_litterman(
            request, context.risk_model)),
    Computation(
        "POST /forecasts/costs", "estimate_costs", "Forecast spreads and volumes",
        request=forecasts.CostsRequest, response=forecasts.CostsResponse,
        memory=memory.to_estimate_costs,
        function=lambda request, _: run.forecasts.run_costs(request)),
    Computation(
        "POST /forecasts/synthetic", "synthetic_forecast", "Forecast using the future",
        request=forecasts.SyntheticRequest, response=forecasts.SyntheticResponse,
        memory=memory.to_synthesise,
        function=lambda request, _: run.forecasts.run_synthetic(request)),
]
_JOBS: list[Operation] = [
    Submission(
        "POST /backtests", "submit_backtest", "Start a back-test",
        request=backtests.BacktestRequest, kind="backtest",
        memory=memory.to_validate_study,
        function=lambda request, context: run.studies.prepare_backtest(
            request, context.risk_model)),
    Submission(
        "POST /calibrations", "submit_calibration", "Start calibrating priorities",
        request=backtests.CalibrationRequest, kind="calibration",
        memory=memory.to_validate_study,
        function=lambda request, context: run.studies.prepare_calibration(
            request, context.risk_model)),
    Submission(
        "POST /tunings", "submit_tuning", "Start tuning parameters",
        request=backtests.TuningRequest, kind="tuning",
        memory=memory.to_validate_study,
        function=lambda request, context: run.studies.prepare_tuning(
            request, context.risk_model)),
    Lookup(
        "GET /jobs", "list_jobs", "List the jobs",
        parameters=JobPaging, response=JobPage, function=stored.list_jobs),
    Lookup(
        "GET /jobs/{id}", "get_job", "Get a job's state and progress",
        parameters=ById, response=jobs.Job, function=stored.get_job),
    Lookup(
        "DELETE /jobs/{id}", "delete_job", "Cancel an open job, or delete an ended one",
        parameters=ById, response=jobs.Job, function=stored.delete_job),
    Lookup(
        "GET /jobs/{id}/result", "get_job_result", "Get a job's result",
        parameters=ById, response=jobs.JobResult, function=stored.get_job_result),
    Lookup(
        "GET /jobs/{id}/report", "get_job_report", "Get a job's HTML report",
        parameters=ById, response="text/html", function=stored.get_job_report,
        otherwise=stored.draw_job_report),
]
# fmt: on

BY_TAG = {
    "portfolios": _PORTFOLIOS,
    "risk_models": _RISK_MODELS,
    "forecasts": _FORECASTS,
    "jobs": _JOBS,
}
BY_NAME = {operation.name: operation for group in BY_TAG.values() for operation in group}
BY_JOB_KIND: dict[str, Submission[Any]] = {
    operation.kind: operation for operation in _JOBS if isinstance(operation, Submission)
}
