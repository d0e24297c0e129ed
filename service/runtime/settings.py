"""Settings, from MARKOWITZ_* environment variables."""

from pathlib import Path
from typing import Literal

from platformdirs import user_data_path
from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from service.runtime import DEFAULT_TENANT
from service.runtime.quotas import memory_limit, usable_cpus

MIB, GIB, DAY = 2**20, 2**30, 86_400.0
# What the server and the warm libraries take, and what each process that is forked from them does.
_BASE_BYTES, _PROCESS_BYTES, _LEAST_SHARE = 400 * MIB, 50 * MIB, 64 * MIB


def _default_database() -> SecretStr:
    return SecretStr(f"sqlite:///{user_data_path('markowitz') / 'markowitz.db'}")


def parse_keys(text: str) -> dict[str, str]:
    """Each key's tenant, from `key` and `tenant:key` entries separated by commas."""
    tenants: dict[str, str] = {}
    for entry in filter(None, map(str.strip, text.split(","))):
        tenant, key = entry.split(":", 1) if ":" in entry else (DEFAULT_TENANT, entry)
        tenant, key = tenant.strip(), key.strip()
        if not key or len(tenant) > 200:
            raise ValueError("each entry must be key or tenant:key, with a tenant of at most 200")
        if tenants.setdefault(key, tenant) != tenant:
            raise ValueError("one key is given to two tenants")
    if text.strip() and not tenants:
        raise ValueError("it is set, but holds no key")
    return tenants


class Settings(BaseSettings):
    """Each is described in docs/operations.md."""

    model_config = SettingsConfigDict(
        env_prefix="MARKOWITZ_",
        env_ignore_empty=True,
        frozen=True,
        hide_input_in_errors=True,
        protected_namespaces=(),  # older releases reserve the prefix model_
    )

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    api_keys: SecretStr = SecretStr("")
    allow_unauthenticated: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    workers: PositiveInt = Field(default_factory=usable_cpus)
    queue_size: int = Field(default=128, ge=0)
    time_limit_seconds: PositiveFloat = 60.0
    max_time_limit_seconds: PositiveFloat = 600.0
    max_body_bytes: PositiveInt = 512 * MIB
    memory_bytes: PositiveInt | None = Field(default_factory=memory_limit)
    body_timeout_seconds: PositiveFloat = 30.0
    shutdown_seconds: PositiveInt = 75

    database_url: SecretStr = Field(default_factory=_default_database)
    database_timeout_seconds: PositiveFloat = 5.0
    model_quota_bytes: PositiveInt = 4 * GIB
    model_ttl_seconds: PositiveFloat = 7 * DAY
    model_cache_bytes: PositiveInt = 512 * MIB

    job_slots: int = Field(default=1, ge=0)
    job_workers: PositiveInt = Field(default_factory=usable_cpus)
    max_open_jobs: PositiveInt = 100
    job_ttl_seconds: PositiveFloat = 7 * DAY
    job_lease_seconds: PositiveFloat = 15.0
    dask_scheduler: str | None = None
    dask_timeout_seconds: PositiveFloat = 60.0

    @property
    def tenants(self) -> int:
        return max(len(set(parse_keys(self.api_keys.get_secret_value()).values())), 1)

    @property
    def memory_share(self) -> int | None:
        """What each worker and each job may take, so that all can at once."""
        if self.memory_bytes is None:
            return None
        share = (self.memory_bytes - _BASE_BYTES) // (self.workers + self.job_slots)
        return max(share - _PROCESS_BYTES, _LEAST_SHARE)

    @field_validator("api_keys")
    @classmethod
    def _keys_parse(cls, keys: SecretStr) -> SecretStr:
        parse_keys(keys.get_secret_value())
        return keys
