"""A simulated shop and its model, for the tests that hold postclick to other libraries."""

import json
import subprocess
from pathlib import Path

import pytest

import harness


class Shop:
    def __init__(self, path):
        self.path = path

    def start(self, *arguments):
        command = [harness.BINARY, *map(str, arguments)]
        return subprocess.Popen(command, cwd=self.path, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def run(self, *arguments, code=0):
        """Returns stdout, or stderr if it is meant to fail."""
        process = self.start(*arguments)
        stdout, stderr = process.communicate(timeout=180)
        assert process.returncode == code, stderr
        return stderr if code else stdout

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json"))

    def rows(self, name):
        return [json.loads(line) for line in (self.path / f"{name}.jsonl").read_text().splitlines()]

    def replay(self, checkpoint, *settings, **files):
        logs = [part for name in harness.STREAMS for part in (f"--{name}", files.get(name, f"{name}.jsonl"))]
        flags = ["--flush", "--checkpoint", checkpoint, *harness.overrides(*settings)]
        return self.json("replay", "--config", "postclick.toml", *logs, *flags)

    def predictions(self, checkpoint, rows="test.jsonl"):
        return [json.loads(line) for line in self.run("predict", "--checkpoint", checkpoint, rows).splitlines()]


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """Its model, trained on the plain logs, is in `model`."""
    shop = Shop(tmp_path_factory.mktemp("shop"))
    shop.run("simulate", "--output", ".", "--exposures", 4000, "--test-rows", 300, "--ctr", 0.3, "--ids", 3000)
    with (shop.path / "postclick.toml").open("a") as settings:
        settings.write("[model]\ndim = 4\nhidden = [16, 8]\n[train]\nbatch = 128\n")
    shop.replay("model")
    return shop


@pytest.fixture(scope="session")
def brokers(tmp_path_factory):
    with harness.kafka(Path(tmp_path_factory.mktemp("broker"))) as broker:
        yield broker.flags[1]
