"""The routes, as one table that both the router and the OpenAPI document are made from."""

from typing import Any, NamedTuple

from api_schemas import backtests, forecasts, jobs, optimize, results, risk_models
from api_schemas.health import Health


class Endpoint(NamedTuple):
    route: str  # the method and the path
    name: str
    summary: str
    request: Any = None
    response: Any = None  # a schema, or a media type
    status: int = 200

    @property
    def method(self) -> str:
        return self.route.split()[0]

    @property
    def path(self) -> str:
        return self.route.split()[1]


OPEN_PATHS = frozenset({"/healthz", "/readyz", "/openapi.json", "/docs"})
STATIC_PATH = "/docs/static"

# fmt: off
ENDPOINTS: dict[str, list[Endpoint]] = {
    "portfolios": [
        Endpoint("POST /optimize", "optimize", "Find target weights, trades and orders",
                 optimize.OptimizeRequest, results.OptimizeResponse),
        Endpoint("POST /optimize/batch", "optimize_batch", "Optimise many portfolios at once",
                 optimize.BatchRequest, results.BatchResponse),
        Endpoint("POST /frontier", "frontier", "Trace the trade-off of risk and return",
                 optimize.FrontierRequest, results.FrontierResponse),
    ],
    "risk_models": [
        Endpoint("POST /risk-models", "store_risk_model", "Store a risk model",
                 risk_models.RiskModelUpload, risk_models.StoredRiskModel, 201),
        Endpoint("GET /risk-models/{id}", "get_risk_model", "Describe a stored model",
                 response=risk_models.StoredRiskModel),
        Endpoint("DELETE /risk-models/{id}", "delete_risk_model", "Delete a stored model",
                 status=204),
    ],
    "forecasts": [
        Endpoint("POST /forecasts/covariance", "estimate_covariance", "Estimate a risk model",
                 forecasts.CovarianceRequest, forecasts.CovarianceResponse),
        Endpoint("POST /forecasts/winsorize", "winsorize", "Clip extreme means",
                 forecasts.WinsorizeRequest, forecasts.MeanResponse),
        Endpoint("POST /forecasts/gaussianize", "gaussianize", "Map means onto a Gaussian",
                 forecasts.MeanRequest, forecasts.MeanResponse),
        Endpoint("POST /forecasts/combine", "combine_means", "Combine several mean forecasts",
                 forecasts.CombineRequest, forecasts.MeanResponse),
        Endpoint("POST /forecasts/black-litterman", "black_litterman", "Blend market and views",
                 forecasts.BlackLittermanRequest, forecasts.BlackLittermanResponse),
        Endpoint("POST /forecasts/costs", "estimate_costs", "Forecast spreads and volumes",
                 forecasts.CostsRequest, forecasts.CostsResponse),
        Endpoint("POST /forecasts/synthetic", "synthetic_forecast", "Forecast using the future",
                 forecasts.SyntheticRequest, forecasts.SyntheticResponse),
    ],
    "jobs": [
        Endpoint("POST /backtests", "submit_backtest", "Start a back-test",
                 backtests.BacktestRequest, jobs.Job, 202),
        Endpoint("POST /calibrations", "submit_calibration", "Start calibrating priorities",
                 backtests.CalibrationRequest, jobs.Job, 202),
        Endpoint("POST /tunings", "submit_tuning", "Start tuning parameters",
                 backtests.TuningRequest, jobs.Job, 202),
        Endpoint("GET /jobs/{id}", "get_job", "Get a job's state and progress",
                 response=jobs.Job),
        Endpoint("DELETE /jobs/{id}", "delete_job", "Cancel an open job, or delete an ended one",
                 response=jobs.Job),
        Endpoint("GET /jobs/{id}/result", "get_job_result", "Get a job's result",
                 response=jobs.JobResult),
        Endpoint("GET /jobs/{id}/report", "get_job_report", "Get a job's HTML report",
                 response="text/html"),
    ],
    "service": [
        Endpoint("GET /healthz", "health", "Whether the server is alive", response=Health),
        Endpoint("GET /readyz", "readiness", "Whether the workers are warm", response=Health),
        Endpoint("GET /metrics", "metrics", "Prometheus metrics", response="text/plain"),
    ],
}
# fmt: on
