"""POST /risk-models."""

import hashlib
import json

import numpy as np

from api_schemas.risk_models import RiskModelUpload, StoredRiskModel
from service.api.reading.arrays import Universe, matrix
from service.api.reading.risk import read_risk_data
from service.api.reading.units import check_volatility, median
from service.api.writing.records import write_model
from service.api.writing.results import answer_fields
from service.model.notice import Notice
from service.model.risk import NamedRiskModel, RiskModel
from service.runtime.model_cache import save_model
from service.runtime.store.models import ModelStore


def run_upload(request: RiskModelUpload, store: ModelStore, tenant: str) -> StoredRiskModel:
    notices: list[Notice] = []
    universe = Universe(request.assets, "/assets")
    model = read_risk_data(request, universe, "", request.repair_covariance, notices)
    notices += check_volatility(median(model.volatility), None, "")
    factors = list(model.factors.names) if model.factors else []
    named = NamedRiskModel(request.assets, model)
    record = save_model(store, tenant, _content_id(request, model, factors), named)
    return write_model(record, request.assets, factors).model_copy(update=answer_fields(notices))


def _content_id(request: RiskModelUpload, model: RiskModel, factors: list[str]) -> str:
    """Of the numbers as sent, not of their factorisation, which can differ between machines."""
    names = factors or request.assets
    arrays = [matrix(request.factor_covariance or request.covariance or [], "", names, names)]
    if model.factors:
        arrays += [model.factors.loadings, model.specific]
    digest = hashlib.sha256(json.dumps([request.assets, factors]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()
