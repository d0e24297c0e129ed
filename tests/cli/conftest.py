import sys

import pytest

from service.cli.main import main


@pytest.fixture
def markowitz(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MARKOWITZ_JOB_WORKERS", "1")

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["markowitz", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        output = capfd.readouterr()
        assert stopped.value.code == status, output.err
        return output

    return call
