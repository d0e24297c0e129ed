"""What the docs show as output is the output."""

import doctest
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support.calls import ROOT, example, optimize

PAGES = {
    path.name: path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))
}


def pages_with(language):
    return sorted(name for name, text in PAGES.items() if f"```{language}\n" in text)


@pytest.fixture(autouse=True)
def _beside_the_examples(markowitz, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")


@pytest.mark.parametrize("page", pages_with("pycon"))
def test_python_sessions(page):
    session = doctest.DocTestParser().get_doctest(PAGES[page], {}, page, page, 0)
    runner, said = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), []
    failed, attempted = runner.run(session, out=said.append)
    assert (failed, attempted > 0) == (0, True), "".join(said)


@pytest.mark.parametrize("page", pages_with("console"))
def test_terminal_sessions(page, markowitz):
    for command, shown in re.findall(
        r"```console\n\$ markowitz (.*?)\n(.*?)```", PAGES[page], re.S
    ):
        printed = markowitz(*shlex.split(command))
        assert sorted((printed.err + printed.out).split()) == sorted(shown.split())


def test_the_readmes_request_and_answer():
    request, shown = map(json.loads, re.findall(r"```json\n(.*?)```", PAGES["README.md"], re.S))
    assert request == example("first") == json.loads(Path("examples/first.json").read_text())

    def require_within(part, whole):
        if isinstance(part, dict | list):
            for key in part if isinstance(part, dict) else range(len(whole)):
                require_within(part[key], whole[key])
        else:
            assert part == pytest.approx(whole, abs=5e-5)

    require_within(shown, optimize(request))
