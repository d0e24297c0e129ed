"""The scheduling rules by themselves, on a simulated clock."""

import heapq
from collections import Counter
from itertools import count

import numpy as np
import pytest

from service.errors import OverloadedError
from service.runtime.allowance import Allowance
from service.runtime.fair_queue import FairQueue

BATCH, REQUESTS = ("red", "batches", 0), ("red", "requests")


def simulate(workers, arrivals):
    """For arrivals of (time, flow, duration), when each started."""
    now, order, starts = 0, count(), {}
    queue = FairQueue(lambda: now)
    events = [(time, next(order), flow, index) for index, (time, flow, _) in enumerate(arrivals)]
    heapq.heapify(events)
    while events:
        now, _, flow, index = heapq.heappop(events)
        if index is None:
            queue.finish(flow)
            workers += 1
        else:
            queue.add(flow, index)
        while workers and queue:
            flow, index = queue.take()
            workers, starts[index] = workers - 1, now
            heapq.heappush(events, (now + arrivals[index][2], next(order), flow, None))
    return [starts[index] for index in range(len(arrivals))]


def time_by_flow(workers, durations, until):
    """The share of worker time that each flow gets, when all are always waiting."""
    arrivals = [(0, flow, d) for flow, d in durations.items() for _ in range(workers * until // d)]
    used = Counter()
    for start, (_, flow, duration) in zip(simulate(workers, arrivals), arrivals, strict=True):
        used[flow] += max(min(duration, until - start), 0) / (workers * until)
    return [used[flow] for flow in durations]


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_time_is_shared_by_tenant_then_by_kind_then_by_batch(workers):
    durations = {("blue", "requests"): 7, REQUESTS: 50, BATCH: 3, ("red", "batches", 1): 20}
    shares = time_by_flow(workers, durations, 10_000)
    assert shares == pytest.approx([1 / 2, 1 / 4, 1 / 8, 1 / 8], abs=0.01)


@pytest.mark.parametrize("workers", [1, 2, 5])
@pytest.mark.parametrize("flow", [REQUESTS, ("blue", "requests"), ("red", "batches", 1)])
def test_a_newcomer_waits_for_one_item_of_a_flood(workers, flow):
    arrivals = [(0, BATCH, 10)] * 1000 + [(time, flow, 10) for time in range(103, 1000, 101)]
    starts = simulate(workers, arrivals)
    assert max(starts[i] - arrivals[i][0] for i in range(1000, len(arrivals))) <= 10


def test_a_long_request_does_not_hold_up_its_tenants_next():
    arrivals = [(0, REQUESTS, 5000), *[(0, BATCH, 10)] * 400, (2003, REQUESTS, 1)]
    assert simulate(2, arrivals)[-1] - 2003 <= 20


def test_a_stream_of_newcomers_does_not_starve_a_batch():
    newcomers = [(10 * k + 1, (f"tenant {k}", "requests"), 10) for k in range(200)]
    starts = simulate(1, [(0, BATCH, 10)] * 10 + newcomers)
    assert starts[9] < 1000


@pytest.mark.parametrize("seed", range(20))
def test_nothing_is_lost_reordered_or_left_behind(seed):
    rng, queue = np.random.default_rng(seed), FairQueue()
    flows = [REQUESTS, BATCH, ("red", "batches", 1), ("blue", "requests")]
    waiting, running = {flow: [] for flow in flows}, []
    for entry in range(300):
        flow, action = flows[rng.integers(4)], rng.integers(4)
        if action == 0:
            queue.add(flow, entry)
            waiting[flow].append(entry)
        elif action == 1:
            queue.withdraw(flow, waiting[flow].pop() if waiting[flow] else -1)
        elif action == 2 and queue:
            flow, taken = queue.take()
            assert taken == waiting[flow].pop(0)
            running.append(flow)
        elif running:
            queue.finish(running.pop(rng.integers(len(running))))
        assert len(queue) == sum(map(len, waiting.values()))
    while queue:
        running.append(queue.take()[0])
    for flow in running:
        queue.finish(flow)
    assert not queue._root.children


@pytest.mark.parametrize(("tenants", "places"), [(1, [120]), (3, [60, 30, 15])])
def test_each_tenant_in_turn_can_take_half_of_what_is_left(tenants, places):
    allowance, taken = Allowance(120, 0, tenants, "Full."), []
    for tenant in "abc"[:tenants]:
        for held in count():
            try:
                allowance.require(tenant)
            except OverloadedError:
                taken.append(held)
                break
            allowance.add(tenant, 1)
    assert taken == places
