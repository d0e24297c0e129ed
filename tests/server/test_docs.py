"""The docs' `sh` and `python` blocks run as written, and their tables are complete.

Blocks marked `shell` install things or need tools or data of the reader's own, and are not run.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from service.api.writing.problems import STATUSES
from service.model.kinds import QUANTITIES
from service.runtime.settings import Settings
from tests.support.reference import Reference
from tests.support.server import ROOT, clean_environment

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCKS = {
    name: blocks
    for name, path in PAGES.items()
    if (blocks := re.findall(r"^```(sh|python)\n(.*?)^```", path.read_text(), re.S | re.M))
}


def shell(script, server, folder, interpreter=("bash", "-euo", "pipefail", "-c")):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = clean_environment(job_workers=1) | {"PATH": path, "no_proxy": "127.0.0.1"}
    script = script.replace("127.0.0.1:8000", f"127.0.0.1:{server.port}")
    done = subprocess.run(
        [*interpreter, script], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, script + done.stdout[-1000:] + done.stderr[-2000:]
    return done.stdout


@pytest.mark.parametrize("page", BLOCKS)
def test_examples_run(page, server, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, code in BLOCKS[page]:
        options = {"interpreter": (sys.executable, "-c")} if language == "python" else {}
        assert '"type":"about:blank"' not in shell(code, server, tmp_path, **options)


def test_a_real_rebalance_sent_with_curl(server, outside_data, tmp_path):
    script = f"""python {ROOT}/examples/request_from_prices.py {outside_data}/sp100/prices.csv |
        tee request.json | curl -s --data-binary @- http://127.0.0.1:8000/optimize"""
    answer = json.loads(shell(script, server, tmp_path))
    best = Reference(json.loads((tmp_path / "request.json").read_text())).solve()
    assert (len(answer["weights"]), answer["warnings"]) == (74, [])
    assert answer["objective"] == pytest.approx(best, abs=1e-10)
    assert 0 < answer["trades"].count(0) < 74


def test_tables_are_complete():
    source = "".join(path.read_text() for path in (ROOT / "service").rglob("*.py"))
    warnings = re.findall(r'(?:Notice|\.warning|found\.append\()\(\s*"(\w+)"', source)
    warnings = [code for code in warnings if f"`{code}`" not in PAGES["files.md"].read_text()]
    settings = [f"MARKOWITZ_{name.upper()}" for name in Settings.model_fields]
    for page, names in (
        ("api.md", [*STATUSES, *warnings]),
        ("model.md", QUANTITIES),
        ("operations.md", settings),
    ):
        assert [name for name in names if f"`{name}`" not in PAGES[page].read_text()] == []


def anchor_of(heading):
    """The anchor that GitHub gives a lower-case heading: no punctuation, and hyphens for spaces."""
    return re.sub(r"[^\w -]", "", heading).replace(" ", "-")


def test_links_lead_somewhere():
    for path in PAGES.values():
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", path.read_text()):
            linked = path.parent / target if target else path
            assert linked.exists(), (path.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
                assert anchor in map(anchor_of, headings), (path.name, anchor)
