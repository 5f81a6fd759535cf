import json
import os
import shutil
import signal
import sys

import pytest

from swarm_gym import set_num_threads
from swarm_gym.cli import main

# Torch's threads wait for each other by spinning, so on a busy machine a test would take hours.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    set_num_threads(None)


class CommandLine:
    def __init__(self, monkeypatch, capsys):
        self.monkeypatch, self.capsys = monkeypatch, capsys

    def __call__(self, *arguments, code=0):
        self.monkeypatch.setattr(sys, "argv", ["swarm-gym", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = self.capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json").out)


@pytest.fixture
def cli(monkeypatch, capsys):
    yield CommandLine(monkeypatch, capsys)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # The command keeps its handler.


@pytest.fixture(scope="session")
def firefox(tmp_path_factory):
    """Playwright drives only its own build of Firefox, so this is Mozilla's own driver."""
    from marionette_driver.marionette import Marionette

    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        assert not os.environ.get("CI"), "CI must have Firefox."
        pytest.skip("needs Firefox on PATH")
    workspace = str(tmp_path_factory.mktemp("firefox"))
    browser = Marionette(bin=program, headless=True, workspace=workspace, gecko_log=workspace)
    browser.start_session()
    yield browser
    browser.cleanup()


@pytest.fixture
def chromium():
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (program := next(filter(None, found), None)):
        assert not os.environ.get("CI"), "CI must have Chromium."
        pytest.skip("needs Chromium or Chrome on PATH")
    return program
