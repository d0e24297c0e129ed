"""Markowitz++ instances, as arrays for the baselines and as requests for the service."""

import base64
from dataclasses import dataclass

import numpy as np

PERIODS = 252
RISK_FREE, SHORT, BORROW = 1e-4, 3e-4, 1e-4
PRIORITIES = {"risk": 5e-2, "leverage": 5e-4, "turnover": 5e-3}


def packed(matrix):
    data = np.ascontiguousarray(matrix, dtype="<f8").tobytes()
    return {"shape": list(matrix.shape), "base64": base64.b64encode(data).decode()}


@dataclass(frozen=True)
class Instance:
    mean: np.ndarray
    held: np.ndarray
    half_spread: np.ndarray
    floor: float
    ceiling: float
    annual_risk: float
    covariance: np.ndarray | None = None
    loadings: np.ndarray | None = None  # of factors with unit variance
    specific: np.ndarray | None = None
    impact: np.ndarray | None = None
    annual_turnover: float = 25.0
    varrho: float = 0.02

    @property
    def assets(self):
        return [f"A{i}" for i in range(len(self.mean))]

    def risk_model(self):
        if self.covariance is not None:
            return {"covariance": self.covariance.tolist()}
        return {
            "loadings": packed(self.loadings),
            "factor_covariance": packed(np.eye(self.loadings.shape[1])),
            "idiosyncratic_variance": self.specific.tolist(),
        }

    def request(self, model_id=None):
        costs = {"half_spread": self.half_spread.tolist(), "short": SHORT, "borrow": BORROW}
        if self.impact is not None:
            costs["impact"] = self.impact.tolist()
        soft = [
            {"kind": "risk", "annual_max": self.annual_risk},
            {"kind": "leverage", "max": 1.6},
            {"kind": "turnover", "annual_max": self.annual_turnover},
        ]
        limits = [
            {"kind": "weight", "min": self.floor, "max": self.ceiling},
            {"kind": "cash", "min": -0.05, "max": 1},
            {"kind": "trade", "min": -0.1, "max": 0.1},
            *(limit | {"priority": PRIORITIES[limit["kind"]]} for limit in soft),
        ]
        return {
            "assets": self.assets,
            "portfolio": {"weights": self.held.tolist()},
            "forecast": {
                "mean": self.mean.tolist(),
                "risk_free": RISK_FREE,
                "mean_uncertainty_quantile": 0.2,
                "covariance_uncertainty": self.varrho,
            },
            "risk_model": {"id": model_id} if model_id else self.risk_model(),
            "costs": costs,
            "limits": limits,
        }


def factor_instance(assets, factors, seed, impact=False):
    """A market factor and ever weaker others, from a long-short book at leverage 1.5."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(assets, factors))
    loadings *= 0.004 / np.sqrt(np.maximum(np.arange(factors), 1))
    loadings[:, 0] = 0.01 * rng.normal(1, 0.3, assets)
    specific = rng.uniform(0.01, 0.025, assets) ** 2
    volatility = np.sqrt(np.einsum("ij,ij->i", loadings, loadings) + specific)
    mean = rng.normal(0, 0.15 * volatility / np.sqrt(5))
    held = rng.normal(0.5, 1, assets)
    held *= 1.5 / np.abs(held).sum()
    spread = rng.uniform(1e-4, 6e-4, assets)
    volume = rng.lognormal(np.log(1000 / assets), 1, assets)
    return Instance(
        mean,
        held,
        spread,
        floor=-5 / assets,
        ceiling=10 / assets,
        annual_risk=0.06,
        loadings=loadings,
        specific=specific,
        impact=volatility / np.sqrt(volume) if impact else None,
    )
