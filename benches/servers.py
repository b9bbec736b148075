"""Starts servers, puts them under load and reads their metrics."""

import json
import os
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harness import ROOT, Argument, command, free_port, overrides


@contextmanager
def running(arguments: Sequence[Argument], **environment: str) -> Iterator["subprocess.Popen[bytes]"]:
    words = [str(argument) for argument in arguments]
    with subprocess.Popen(
        words, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def ask(url: str, body: str | None = None) -> str:
    """Waits for a server that is starting."""
    request = urllib.request.Request(url, body.encode() if body else None, {"Content-Type": "application/json"})
    for _ in range(1200):
        try:
            with urllib.request.urlopen(request) as reply:
                return str(reply.read().decode())
        except urllib.error.URLError:
            time.sleep(0.1)
    raise RuntimeError(f"{url} does not answer")


@contextmanager
def server(model: Argument, *settings: str) -> Iterator[tuple[str, int]]:
    """Gives the URL and the process id of `serve`."""
    address = f"127.0.0.1:{free_port()}"
    with running(command("serve", "--checkpoint", model, "--listen", address, *overrides(*settings))) as process:
        yield f"http://{address}", process.pid


def wrk(requests: Path, url: str, connections: int, seconds: int) -> list[str]:
    flags = f"-t1 -c{connections} -d{seconds}s --timeout 10s".split()
    return ["wrk", *flags, "-s", f"{ROOT}/benches/load.lua", url, "--", str(requests)]


def figures(output: bytes) -> Any:
    return json.loads(output.splitlines()[-1])


def metric(url: str, name: str) -> float:
    lines = ask(f"{url}/metrics").splitlines()
    return next((float(line.split()[1]) for line in lines if line.startswith(f"{name} ")), 0.0)
