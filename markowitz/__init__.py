"""Markowitz++ portfolio construction, in this process or on a server.

    answer = markowitz.optimize(forecast={"mean": mean}, risk_model={"covariance": covariance})
    markowitz.Client(url).optimize(...)  # the same call, and the same answer

Keyword arguments are the fields of the HTTP request. They may be pandas, Polars or NumPy objects.
"""

from markowitz._local import LOCAL as _LOCAL
from markowitz.answers import Answer, Frontier, Plan, Portfolio, Report, Study, compare
from markowitz.client import Client
from markowitz.errors import (
    InfeasibleError,
    InvalidInputError,
    MarkowitzError,
    MarkowitzWarning,
    NoResultError,
    NoSolutionFoundError,
    NotFoundError,
    SolverFailedError,
    TimeLimitError,
    TooLargeError,
    UnauthorizedError,
    UnavailableError,
    UnboundedError,
)
from markowitz.files import (
    Positions,
    read_accounts,
    read_positions,
    read_prices,
    read_rates,
    read_returns,
)
from service import __version__

_local = _LOCAL
optimize = _local.optimize
optimize_batch = _local.optimize_batch
optimize_plan = _local.optimize_plan
frontier = _local.frontier
rebalance = _local.rebalance
store_risk_model = _local.store_risk_model
list_risk_models = _local.list_risk_models
get_risk_model = _local.get_risk_model
delete_risk_model = _local.delete_risk_model
estimate_covariance = _local.estimate_covariance
estimate_mean = _local.estimate_mean
winsorize = _local.winsorize
gaussianize = _local.gaussianize
combine_means = _local.combine_means
black_litterman = _local.black_litterman
estimate_costs = _local.estimate_costs
synthetic_forecast = _local.synthetic_forecast
backtest = _local.backtest
calibrate = _local.calibrate
tune = _local.tune
submit_backtest = _local.submit_backtest
submit_calibration = _local.submit_calibration
submit_tuning = _local.submit_tuning
list_jobs = _local.list_jobs
get_job = _local.get_job
delete_job = _local.delete_job
get_job_result = _local.get_job_result
get_job_report = _local.get_job_report

__all__ = [
    "Answer",
    "Client",
    "Frontier",
    "InfeasibleError",
    "InvalidInputError",
    "MarkowitzError",
    "MarkowitzWarning",
    "NoResultError",
    "NoSolutionFoundError",
    "NotFoundError",
    "Plan",
    "Portfolio",
    "Positions",
    "Report",
    "SolverFailedError",
    "Study",
    "TimeLimitError",
    "TooLargeError",
    "UnauthorizedError",
    "UnavailableError",
    "UnboundedError",
    "__version__",
    "backtest",
    "black_litterman",
    "calibrate",
    "combine_means",
    "compare",
    "delete_job",
    "delete_risk_model",
    "estimate_costs",
    "estimate_covariance",
    "estimate_mean",
    "frontier",
    "gaussianize",
    "get_job",
    "get_job_report",
    "get_job_result",
    "get_risk_model",
    "list_jobs",
    "list_risk_models",
    "optimize",
    "optimize_batch",
    "optimize_plan",
    "read_accounts",
    "read_positions",
    "read_prices",
    "read_rates",
    "read_returns",
    "rebalance",
    "store_risk_model",
    "submit_backtest",
    "submit_calibration",
    "submit_tuning",
    "synthetic_forecast",
    "tune",
    "winsorize",
]
