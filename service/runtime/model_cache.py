"""Risk models to and from their stored form, with a cache in each worker."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np
from cachetools import LRUCache

from service.errors import StorageUnavailableError
from service.model.risk import Factors, NamedRiskModel, RiskModel
from service.model.scenarios import Scenarios
from service.runtime.store.models import ModelRecord, ModelStore

FORMAT = 2  # it adds scenarios; a model without them is still written as 1
_BYTES_PER_NAME = 160  # the string, and its place in the index


def save_model(store: ModelStore, tenant: str, model_id: str, named: NamedRiskModel) -> ModelRecord:
    model, factors = named.model, named.model.factors
    arrays = {"root": model.root}
    if factors:
        arrays = {
            "loadings": factors.loadings,
            "covariance_root": factors.covariance_root,
            "specific": model.specific,
        }
    if named.scenarios is not None:
        arrays |= {
            "returns": named.scenarios.returns,
            "probabilities": named.scenarios.probabilities,
        }
    header = {
        "format": 1 if named.scenarios is None else FORMAT,
        "assets": named.assets,
        "factors": list(factors.names) if factors else [],
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    parts = {
        name: np.ascontiguousarray(array, "<f8").data.cast("B") for name, array in arrays.items()
    }
    return store.put(tenant, model_id, header, parts)


class ModelCache:
    def __init__(self, store: ModelStore, most_bytes: int) -> None:
        self._store = store
        self._models: LRUCache[str, NamedRiskModel] = LRUCache(most_bytes, getsizeof=_size)

    def shrink_to(self, most_bytes: int, sparing: str) -> None:
        for blob in [blob for blob in self._models if blob != sparing]:
            if self._models.currsize > most_bytes:
                del self._models[blob]

    def get(self, record: ModelRecord) -> tuple[NamedRiskModel, bool]:
        """The model, and whether it was cached."""
        if record.blob in self._models:
            return self._models[record.blob], True
        # Make room first, or the old and the new would be in memory together.
        while self._models and self._models.currsize + 2 * record.size_bytes > self._models.maxsize:
            self._models.popitem()
        named = load_model(partial(self._store.part, record))
        if _size(named) <= self._models.maxsize:
            self._models[record.blob] = named
        return named, False


def load_model(part: Callable[[str], bytearray]) -> NamedRiskModel:
    """`part` reads each of its stored parts."""
    header = json.loads(part("header"))
    if header["format"] > FORMAT:
        raise StorageUnavailableError("This model was stored by a later release. Upgrade.")
    arrays = {
        name: np.frombuffer(part(name), "<f8").reshape(shape)
        for name, shape in header["shapes"].items()
    }
    if header["factors"]:
        factors = Factors(tuple(header["factors"]), arrays["loadings"], arrays["covariance_root"])
        model = RiskModel.from_factors(factors, arrays["specific"])
    else:
        model = RiskModel.from_root(arrays["root"])
    scenarios = (
        Scenarios(arrays["returns"], arrays["probabilities"]) if "returns" in arrays else None
    )
    return NamedRiskModel(header["assets"], model, scenarios)


def _size(named: NamedRiskModel) -> int:
    return named.nbytes + _BYTES_PER_NAME * len(named.assets)
