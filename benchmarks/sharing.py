"""How long a small request waits beside a flood of small items, on two workers; and the server's
own memory while a batch's answers pass through it."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import duration, heading, row, running
from benchmarks.instances import factor_instance
from tests.support.calls import encode
from tests.support.server import wait_for

ITEMS = 1000


def key(tenant):
    return {"headers": {"Authorization": f"Bearer {tenant}"}}


def stored_request(server, assets, tenant):
    instance = factor_instance(assets, 20, seed=0)
    model = instance.risk_model() | {"assets": instance.assets}
    return instance.request(server.post("/risk-models", model, **key(tenant)).json()["id"])


def flood(server, item):
    """The answer's size in bytes."""
    body = encode({"requests": [item] * ITEMS})
    with server.client.stream("POST", "/optimize/batch", content=body, **key("red")) as answer:
        return sum(map(len, answer.raise_for_status().iter_raw()))


def waits(server, tenant):
    """The request is one of the items. Its wait is the `queue` of its Server-Timing."""
    item, own = (stored_request(server, 500, name) for name in ("red", tenant))
    own, found, rng = encode(own), [], np.random.default_rng(0)
    solves = server.metric("markowitz_solves_total", **key("red")["headers"])
    with ThreadPoolExecutor() as thread:
        pending = thread.submit(flood, server, item)
        wait_for(lambda: server.metric("markowitz_solves_total", **key("red")["headers"]) > solves)
        while not pending.done():
            timing = server.post("/optimize", own, **key(tenant)).headers["server-timing"]
            laps = {name: float(x) / 1e3 for name, x in re.findall(r"(\w+);dur=([\d.]+)", timing)}
            found.append((laps["queue"], laps["parse"] + laps["solve"] + laps["write"]))
            time.sleep(rng.uniform(0.01, 0.03))
        pending.result()
    return np.array(found[:-1])


def peak_megabytes(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6


def main():
    with running(workers=2, api_keys="red:red,blue:blue") as server:
        heading("The request is", "An item takes", "Median wait, in items", "95th percentile")
        for name, tenant in (("The same tenant's", "red"), ("Another tenant's", "blue")):
            waited, worked = np.vstack([waits(server, tenant) for _ in range(3)]).T
            item = np.median(worked)
            row(
                name, duration(item), *(f"{x:.1f}" for x in np.quantile(waited, [0.5, 0.95]) / item)
            )
        item, before = stored_request(server, 1500, "red"), peak_megabytes(server)
        size = flood(server, item)
        print(
            f"\nA batch of {ITEMS * len(encode(item)) / 1e6:.0f} MB with {size / 1e6:.0f} MB of "
            f"answers took the server's peak from {before:.0f} MB to {peak_megabytes(server):.0f}."
        )


if __name__ == "__main__":
    main()
