"""A real server on loopback, for tests and benchmarks."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import psutil

ROOT = Path(__file__).parents[2]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return value


def clean_environment(**settings):
    kept = ("MARKOWITZ_CACHE_DIR",)
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("MARKOWITZ_") or k in kept}
    return inherited | {f"MARKOWITZ_{name.upper()}": str(value) for name, value in settings.items()}


def limited(resource, amount):
    """A command that runs the service under a resource limit."""
    limit = f"resource.setrlimit(resource.{resource}, ({amount}, {amount}))"
    return [
        sys.executable,
        "-c",
        f"import resource; {limit}; from service.cli.main import main; main()",
    ]


def ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Server:
    def __init__(self, folder, command=None, ready=True, cwd=ROOT, **settings):
        folder = Path(folder)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.log_path = folder / f"server-{self.port}.log"
        settings = {"workers": 1, "database_url": f"sqlite:///{folder}/markowitz.db"} | settings
        command = [*(command or (sys.executable, "-m", "service")), "serve"]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, "--host", "127.0.0.1", "--port", str(self.port)],
                cwd=cwd,
                env=clean_environment(**settings),
                stdout=log,
                stderr=log,
            )
        self.client = httpx.Client(base_url=self.url, timeout=300, trust_env=False)
        try:
            self.wait_until("/readyz" if ready else "/healthz")
        except BaseException:
            self.stop()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def wait_until(self, probe):
        def answers():
            assert self.process.poll() is None, self.log_path.read_text()
            with contextlib.suppress(httpx.TransportError):
                return self.client.get(probe).status_code == 200

        wait_for(answers, 400)

    def stop(self):
        self.client.close()
        if self.process.poll() is None:
            family = self.descendants()
            self.process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(30)
            self.process.kill()
            for process in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def logs(self, message=None):
        lines = [json.loads(line) for line in self.log_path.read_text().split("\n")[:-1]]
        return [line for line in lines if message in (None, line["message"])]

    def workers(self):
        pids = {line["pid"] for line in self.logs("worker ready")}
        return [process for process in self.descendants() if process.pid in pids]

    def metric(self, name, **headers):
        """The sum of the samples whose name and labels begin so."""
        lines = self.client.get("/metrics", headers=headers).text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def post(self, path, body, **options):
        content = (
            body if isinstance(body, bytes) else json.dumps(body, default=lambda a: a.tolist())
        )
        return self.client.post(path, content=content, **options)

    def job(self, job_id, **options):
        return self.client.get(f"/jobs/{job_id}", **options).json()

    def finished(self, job_id, **options):
        def final():
            job = self.job(job_id, **options)
            return job if job["state"] not in ("queued", "running") else None

        return wait_for(final, 200)
