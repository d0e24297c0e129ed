"""What an operation may use beside its request."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from service.api.reading import memory
from service.api.reading.document import Schema, read
from service.deadline import Deadline
from service.lazy import cached_property
from service.runtime import DEFAULT_TENANT
from service.runtime.settings import Settings

if TYPE_CHECKING:
    from service.api.operations.records import Parsed
    from service.model.risk import NamedRiskModel
    from service.runtime.model_cache import ModelCache
    from service.runtime.store.jobs import JobRecord
    from service.runtime.store.models import ModelRecord
    from service.runtime.store.storage import Storage


class Resources:
    """One per process. Each is loaded and opened only if a request needs it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @cached_property
    def storage(self) -> "Storage":
        from service.runtime.store.storage import Storage

        return Storage(self.settings)

    def abandon_connections(self) -> None:
        if "storage" in vars(self):
            self.storage.database.abandon_connections()

    @cached_property
    def models(self) -> "ModelCache":
        from service.runtime.model_cache import ModelCache

        return ModelCache(self.storage.models, self.settings.model_cache_bytes)


@dataclass
class Context:
    """One per request."""

    resources: Resources
    tenant: str = DEFAULT_TENANT
    deadline: Callable[[float | None], Deadline] = Deadline.after  # from the seconds asked for
    cache_hits: dict[str, bool] = field(default_factory=dict)
    memory_share: int | None = None  # in bytes
    job: "JobRecord | None" = None  # whose own copies of stored models are read
    reserved: int = 0
    models_used: list["ModelRecord"] = field(default_factory=list)
    _loaded: dict[str, "NamedRiskModel"] = field(default_factory=dict)

    @property
    def storage(self) -> "Storage":
        return self.resources.storage

    def risk_model(self, model_id: str) -> "NamedRiskModel":
        if model_id not in self._loaded:
            self._loaded[model_id] = self._load(model_id)
        return self._loaded[model_id]

    def _load(self, model_id: str) -> "NamedRiskModel":
        if self.job is not None:
            from service.runtime.model_cache import load_model

            model = load_model(partial(self.storage.jobs.model_part, self.job, model_id))
            self.reserve(model.nbytes)
            return model
        record = self.storage.models.find(self.tenant, model_id)  # so a deletion shows at once
        self.models_used.append(record)
        self.reserve(memory.to_load(record.size_bytes), sparing=record.blob)
        model, self.cache_hits["risk_model"] = self.resources.models.get(record)
        return model

    def read(self, operation: "Parsed[Schema]", body: bytes) -> Schema:
        """The request, unless parsing or answering it would take too much memory."""
        if self.memory_share is None:
            return read(operation.request, body)
        self.reserve(memory.to_parse(body))
        request = read(operation.request, body)
        self.reserve(operation.memory(request))
        return request

    def reserve(self, more: int, sparing: str = "") -> None:
        """Cached models make way, but for the one that is to be used."""
        if self.memory_share is not None:
            self.reserved += more
            memory.require_memory(self.reserved, self.memory_share)
            self.resources.models.shrink_to(self.memory_share - self.reserved, sparing)
