"""Room that tenants share, such as the queue's places, of which none may take all."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from service.errors import OverloadedError


class Allowance:
    """Where there are several tenants, one may take more only while what it holds, beyond `floor`,
    is less than what is free. So one busy tenant takes half of the room and two take a third each,
    and some is always left for the next.
    """

    def __init__(self, capacity: int, floor: int, tenants: int, refusal: str) -> None:
        self._capacity, self._floor, self._refusal = capacity, floor, refusal
        self._shared = tenants > 1
        self._held: Counter[str] = Counter()
        self._total = 0

    def holds(self, tenant: str) -> bool:
        return self._held[tenant] > 0

    def require(self, tenant: str, more: int = 1) -> None:
        own, free = self._held[tenant], self._capacity - self._total
        if more > free or (self._shared and own - self._floor >= free):
            raise OverloadedError(self._refusal)

    def add(self, tenant: str, amount: int) -> None:
        """Without asking. A negative amount gives room back."""
        self._held[tenant] += amount
        self._total += amount

    @contextmanager
    def holding(self, tenant: str, amount: int = 1) -> Iterator[None]:
        self.add(tenant, amount)
        try:
            yield
        finally:
            self.add(tenant, -amount)
