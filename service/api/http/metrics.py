"""Prometheus metrics. Workers report through their replies, so one registry covers them all."""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector

from service import __version__
from service.api.messages import Reply

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        Info("markowitz", "The release.", registry=registry).info({"version": __version__})
        self._latency = Histogram(
            "markowitz_request_seconds", "Latency.", ["route"], buckets=_BUCKETS, registry=registry
        )
        self._requests = self._counter("requests", "By outcome.", "route", "status", "code")
        self._solves = self._counter("solves", "Optimisations, by who answered.", "solver")
        self._fallbacks = self._counter("fallbacks", "Solver attempts that failed the check.")
        self._lookups = self._counter("cache_lookups", "Lookups in the workers.", "cache", "result")
        self._restarts = self._counter("worker_restarts", "Workers replaced.", "reason")
        for reason in ("died", "deadline", "abandoned"):
            self._restarts.labels(reason)
        for cache in ("risk_model", "compiled_problem"):
            self._lookups.labels(cache, "hit")
            self._lookups.labels(cache, "miss")

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"markowitz_{name}", meaning, labels, registry=self.registry)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"markowitz_{name}", meaning, registry=self.registry).set_function(read)

    def request(self, route: str, status: int, code: str, seconds: float) -> None:
        self._requests.labels(route, status, code).inc()
        self._latency.labels(route).observe(seconds)

    def reply(self, reply: Reply) -> None:
        if reply.solver:
            self._solves.labels(reply.solver).inc()
            self._fallbacks.inc(reply.fallbacks)
        for cache, hit in reply.cache_hits.items():
            self._lookups.labels(cache, "hit" if hit else "miss").inc()

    def restart(self, reason: str) -> None:
        self._restarts.labels(reason).inc()
