"""Throughput and latency under load, the health probe beside a huge request, and memory over
50,000 requests. All traffic is bounded, and goes to servers started here on 127.0.0.1."""

import asyncio
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx
import jiter
import numpy as np
import psutil

from benchmarks.common import Caller, data_folder, duration, heading, real_instances, row, running
from benchmarks.instances import factor_instance
from service.runtime.quotas import usable_cpus
from tests.support.calls import encode, example
from tests.support.instances import random_request
from tests.support.server import ROOT, free_port, wait_for

CALLERS = (1, 8, 64)


async def _drive(port, bodies, callers, count, check):
    turns, latencies = iter(range(count)), []

    async def caller():
        # Plain sockets, since a full client would take much of the cores under test.
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for turn in turns:
            body, started = bodies[turn % len(bodies)], time.perf_counter()
            writer.write(
                b"POST /optimize HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s"
                % (len(body), body)
            )
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            content = await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
            latencies.append(time.perf_counter() - started)
            check(turn % len(bodies), jiter.from_json(content))
        writer.close()

    started = time.perf_counter()
    await asyncio.wait_for(asyncio.gather(*(caller() for _ in range(callers))), 900)
    return count / (time.perf_counter() - started), *np.quantile(latencies, [0.5, 0.99])


def drive(*arguments):
    return asyncio.run(_drive(*arguments))


@contextmanager
def plain_server(workers):
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "benchmarks.plain_app:app", "--host", "127.0.0.1"]
    command += ["--port", str(port), "--workers", str(workers), "--log-level", "error"]
    command += ["--timeout-keep-alive", "75", "--timeout-worker-healthcheck", "60"]

    def answers():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/docs", trust_env=False).is_success

    with subprocess.Popen(command, cwd=ROOT) as process:
        try:
            wait_for(answers)
            time.sleep(3)  # for the other workers
            yield port
        finally:
            process.terminate()


def throughput(server, instances):
    bodies = [encode(instance.request()) for instance in instances]
    alone = [Caller(server).post("/optimize", body)[0] for body in bodies]

    def own_answer(index, answer):
        assert answer["weights"] == alone[index]["weights"]

    def same_optimum(index, answer):
        assert abs(answer["objective"] - alone[index]["objective"]) < 1e-6

    heading("Callers", "Requests/s", "p50", "p99", "Plain: requests/s", "p50", "p99", "Ratio")
    with plain_server(usable_cpus()) as port:
        drive(port, bodies, 8, 64, same_optimum)
        for callers in CALLERS:
            ours = drive(server.port, bodies, callers, 5000, own_answer)
            plain = drive(port, bodies, callers, 640, same_optimum)
            cells = [
                cell
                for rate, *rest in (ours, plain)
                for cell in (f"{rate:.0f}", *map(duration, rest))
            ]
            row(callers, *cells, f"{ours[0] / plain[0]:.1f}x")


def health_beside_a_huge_request(server):
    body, waits = encode(factor_instance(50_000, 500, seed=0).request()), []
    with ThreadPoolExecutor() as thread:
        pending = thread.submit(Caller(server).post, "/optimize", body)
        while not pending.done():
            waits.append(server.client.get("/healthz").raise_for_status().elapsed.total_seconds())
            time.sleep(0.005)
    print(
        f"\n/healthz during an inline 50,000 x 500 request of {len(body) / 1e6:.0f} MB, which took "
        f"{duration(pending.result()[1])}: worst of {len(waits)} probes {duration(max(waits))}"
    )


def memory(server, instances):
    requests = [random_request(seed, covered=seed % 25 > 0) for seed in range(400)]
    requests += [instance.request() for instance in instances[:20]]
    requests += [Caller(server).request_for(factor_instance(n, 20, 0)) for n in (200, 500, 1000)]
    requests += [example(name) for name in ("orders", "max_sharpe", "attribution")] + [{}]
    bodies = list(map(encode, requests))

    def explained(index, answer):
        assert "weights" in answer or answer["status"] == 422, json.dumps(answer)

    heading("Requests", "Server and workers, resident MB")
    for done in range(10_000, 50_001, 10_000):
        drive(server.port, bodies, 8, 10_000, explained)
        processes = [psutil.Process(server.process.pid), *server.workers()]
        row(f"{done:,}", f"{sum(process.memory_info().rss for process in processes) / 1e6:.0f}")
    assert server.metric("markowitz_worker_restarts_total") == 0


def main():
    instances = real_instances(data_folder(__doc__), 128)
    with running(workers=usable_cpus()) as server:
        throughput(server, instances)
        health_beside_a_huge_request(server)
    with running(workers=usable_cpus()) as server:
        memory(server, instances)


if __name__ == "__main__":
    main()
