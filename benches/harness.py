"""Runs the release binary, and reports what it took."""

import json
import os
import resource
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("POSTCLICK_BINARY", ROOT / "target/release/postclick"))
ROUNDS = int(os.environ.get("POSTCLICK_ROUNDS", 3))
STREAMS = ("exposures", "clicks", "conversions")

Argument = str | int | float | Path


@dataclass
class Run:
    seconds: float
    peak_bytes: int
    stdout: str
    logs: list[dict[str, Any]]

    @property
    def summary(self) -> Any:
        return json.loads(self.stdout)

    @property
    def rows(self) -> list[Any]:
        return [json.loads(line) for line in self.stdout.splitlines()]


def command(*arguments: Argument) -> list[str]:
    return [str(BINARY), *map(str, arguments), "--json", "--log-format", "json"]


def launcher(workers: int) -> list[str]:
    """`mpirun`, on this machine alone."""
    local = "--oversubscribe --bind-to none --allow-run-as-root --mca btl self,vader --mca oob_tcp_if_include lo"
    return ["mpirun", *local.split(), "-n", str(workers)]


def postclick(*arguments: Argument, workers: int | None = None) -> Run:
    """Runs one command to its end. GNU time measures it, so the peak is not this process's."""
    with tempfile.NamedTemporaryFile("r") as peak, tempfile.TemporaryFile("w+") as stdout:
        launched = [*launcher(workers), *command(*arguments, "--workers", workers)] if workers else command(*arguments)
        measured = ["/usr/bin/time", "--format=%M", f"--output={peak.name}", *launched]
        started = time.perf_counter()
        done = subprocess.run(measured, stdout=stdout, stderr=subprocess.PIPE, text=True, check=False)
        seconds = time.perf_counter() - started
        if done.returncode != 0:
            raise RuntimeError(done.stderr)
        stdout.seek(0)
        logs = [json.loads(line) for line in done.stderr.splitlines()]
        return Run(seconds, 1024 * int(peak.read()), stdout.read(), logs)


def cpu_seconds(run: Callable[[], object]) -> float:
    """Of the processes that `run` starts."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def config(shop: Path) -> list[Argument]:
    return ["--config", shop / "postclick.toml"]


def logs(shop: Path) -> list[Argument]:
    """The flags that name a shop's settings and its three logs."""
    return config(shop) + [part for name in STREAMS for part in (f"--{name}", f"{shop}/{name}.jsonl")]


def overrides(*settings: str) -> list[Argument]:
    return [part for setting in settings for part in ("--set", setting)]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@dataclass
class Broker:
    environment: dict[str, str]

    def script(self, action: str) -> str:
        return subprocess.check_output([ROOT / "scripts/kafka", action], env=self.environment, text=True)

    def create_topics(self, shop: Path) -> None:
        """Creates the shop's three topics, and leaves them empty."""
        postclick("produce", *config(shop), *self.flags, *(f"--{name}=/dev/null" for name in STREAMS))

    @property
    def flags(self) -> list[Argument]:
        return ["--brokers", f"127.0.0.1:{self.environment['POSTCLICK_KAFKA_PORT']}"]


@contextmanager
def kafka(directory: Path) -> Iterator[Broker]:
    """A real broker on free ports, for as long as the block lasts."""
    environment = os.environ | {"POSTCLICK_KAFKA_DIR": str(directory / "kafka")}
    with ExitStack() as listeners:
        for name in ("POSTCLICK_KAFKA_PORT", "POSTCLICK_KAFKA_CONTROLLER_PORT"):
            listener = listeners.enter_context(socket.create_server(("127.0.0.1", 0)))
            environment[name] = str(listener.getsockname()[1])
    broker = Broker(environment)
    broker.script("start")
    try:
        yield broker
    finally:
        broker.script("reset")


@contextmanager
def minio(directory: Path) -> Iterator[str]:
    """Gives the URL of a bucket on a real MinIO server, whose credentials are in the environment meanwhile."""
    script = [str(ROOT / "scripts/minio")]
    environment = os.environ | {
        "POSTCLICK_MINIO_DIR": str(directory / "minio"),
        "POSTCLICK_MINIO_PORT": str(free_port()),
    }
    exported = subprocess.check_output([*script, "start"], env=environment, text=True).split()[1:]
    try:
        with patch.dict(os.environ, [variable.split("=", 1) for variable in exported]):
            yield "s3://postclick"
    finally:
        subprocess.run([*script, "reset"], env=environment, check=True)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Prints Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)
