"""POST /risk-models."""

import hashlib
import json

import numpy as np

from api_schemas.risk_models import RiskData, RiskModelUpload, StoredRiskModel
from service.api.reading.arrays import Universe, matrix
from service.api.reading.optimize.risk_model import read_risk_data
from service.api.reading.optimize.scenarios import covariance_of, read_scenario_data
from service.api.reading.plausibility.units import check_volatility, median
from service.api.writing.records import write_model
from service.api.writing.results import answer_fields
from service.model.notice import Notice
from service.model.risk import NamedRiskModel
from service.runtime.model_cache import save_model
from service.runtime.store.models import ModelStore


def run_upload(request: RiskModelUpload, store: ModelStore, tenant: str) -> StoredRiskModel:
    notices: list[Notice] = []
    universe = Universe(request.assets, "/assets")
    scenarios = (
        read_scenario_data(request.scenarios, universe, notices) if request.scenarios else None
    )
    modelled = any(getattr(request, field) is not None for field in RiskData.model_fields)
    if scenarios is None or modelled:
        model = read_risk_data(request, universe, "", request.repair_covariance, notices)
    else:
        model = covariance_of(scenarios)
    notices += check_volatility(median(model.volatility), None, "")
    factors = list(model.factors.names) if model.factors else []
    named = NamedRiskModel(request.assets, model, scenarios)
    record = save_model(store, tenant, _content_id(request, named, factors), named)
    count = len(scenarios.returns) if scenarios else None
    return write_model(record, request.assets, factors, count).model_copy(
        update=answer_fields(notices)
    )


def _content_id(request: RiskModelUpload, named: NamedRiskModel, factors: list[str]) -> str:
    """Of the numbers as sent, not of their factorisation, which can differ between machines."""
    names, model, given = (
        factors or request.assets,
        named.model,
        request.factor_covariance or request.covariance,
    )
    arrays = [matrix(given, "", names, names)] if given else []
    if model.factors:
        arrays += [model.factors.loadings, model.specific]
    if named.scenarios:
        arrays += [named.scenarios.returns, named.scenarios.probabilities, np.array([len(arrays)])]
    digest = hashlib.sha256(json.dumps([request.assets, factors]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()
