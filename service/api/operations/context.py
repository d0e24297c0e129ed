"""What an operation may use beside its request."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from service.deadline import Deadline
from service.runtime.settings import DEFAULT_TENANT, Settings

if TYPE_CHECKING:
    from service.model.risk import NamedRiskModel
    from service.runtime.model_cache import ModelCache
    from service.runtime.store.storage import Storage


class Resources:
    """One per process. Each is loaded and opened only if a request needs it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @cached_property
    def storage(self) -> "Storage":
        from service.runtime.store.storage import Storage

        return Storage(self.settings)

    @cached_property
    def models(self) -> "ModelCache":
        from service.runtime.model_cache import ModelCache

        return ModelCache(self.storage.models, self.settings.model_cache_bytes)


@dataclass(frozen=True)
class Context:
    """One per request."""

    resources: Resources
    tenant: str = DEFAULT_TENANT
    deadline: Callable[[float | None], Deadline] = Deadline.after  # from the seconds asked for
    cache_hits: dict[str, bool] = field(default_factory=dict)

    @property
    def storage(self) -> "Storage":
        return self.resources.storage

    def risk_model(self, model_id: str) -> "NamedRiskModel":
        model, self.cache_hits["risk_model"] = self.resources.models.get(self.tenant, model_id)
        return model
