"""`serve` and `predict` beside PyTorch and ONNX Runtime, and how fresh a served model is."""

import json
import os
import statistics
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import confluent_kafka
import torch

from exported import Export, as_inputs
from harness import ROOT, command, config, free_port, kafka, logs, postclick, table
from servers import ask, figures, running, server, wrk
from workloads import NOT_FEATURES, PAPER

ROWS, CONNECTIONS, SECONDS, ROUNDS = 200, (2, 4, 8), 3, 3
BATCH = 1024
# Ten of the 23 features describe the user and the page.
CONTEXT = {"user_id", "segment", "device", "page", *(f"extra_{at}" for at in range(6))}


def write_requests(shop: Path) -> list[str]:
    """Bodies of held-out rows, with their features alone. Each has the context of its first row."""
    with (shop / "test.jsonl").open() as file:
        rows = [json.loads(line) for line in file]
    items = [{name: value for name, value in row.items() if name not in CONTEXT | NOT_FEATURES} for row in rows]
    requests = [
        {"context": {name: rows[at][name] for name in sorted(CONTEXT)}, "rows": items[at : at + ROWS]}
        for at in range(0, len(rows), ROWS)
    ]
    bodies = [json.dumps(request, separators=(",", ":")) for request in requests]
    (shop / "requests.jsonl").write_text("\n".join(bodies))
    return bodies


def under_load(shop: Path, urls: dict[str, str]) -> dict[str, list[dict[str, float]]]:
    """The median figures of each server, for each number of connections."""

    def load(url: str, connections: int) -> dict[str, float]:
        found = figures(subprocess.check_output(wrk(shop / "requests.jsonl", url, connections, SECONDS)))
        if found["failed"]:
            raise RuntimeError(f"{found['failed']} requests to {url} failed")
        return {"rows": ROWS * found["requests"] / found["seconds"], "p99": found["p99"], "connections": connections}

    for url in urls.values():
        load(url, CONNECTIONS[-1])
    rounds = [{(name, at): load(url, at) for at in CONNECTIONS for name, url in urls.items()} for _ in range(ROUNDS)]
    return {
        name: [
            {key: statistics.median(runs[name, at][key] for runs in rounds) for key in rounds[0][name, at]}
            for at in CONNECTIONS
        ]
        for name in urls
    }


def serving(shop: Path) -> None:
    PAPER.write_logs(shop)
    postclick("replay", *logs(shop), "--flush", "--checkpoint", shop / "model")
    postclick("export", "--checkpoint", shop / "model", "--output", shop / "export")
    body, port = write_requests(shop)[0], free_port()
    peers = {"PyTorch": f"http://127.0.0.1:{port}/torch", "ONNX Runtime": f"http://127.0.0.1:{port}/onnx"}
    with ExitStack() as stack:
        urls = {"postclick": stack.enter_context(server(shop / "model"))[0] + "/v1/predict"}
        uvicorn = f"-m uvicorn peer_server:app --port {port} --workers {os.cpu_count()} --no-access-log".split()
        stack.enter_context(running([sys.executable, *uvicorn, "--app-dir", ROOT / "benches"], EXPORT=f"{shop}/export"))
        ours = json.loads(ask(urls["postclick"], body))["predictions"]
        for name, url in peers.items():
            pairs = zip(ours, json.loads(ask(url, body))["predictions"], strict=True)
            if max(abs(a[rate] - b[rate]) for a, b in pairs for rate in a) > 1e-5:
                raise RuntimeError(f"{name} does not serve the same model")
        loads = under_load(shop, urls | peers)

    def lead(name: str, peer: str) -> str:
        """The most rows a second within the p99 at which the peer is fastest, over the peer's."""
        theirs = max(loads[peer], key=lambda load: load["rows"])
        within = [load["rows"] for load in loads[name] if load["p99"] <= theirs["p99"]]
        return f"{max(within) / theirs['rows']:.2f}×" if within else "-"

    rows = [
        [name, *(f"{load['rows'] / 1e3:.0f}k, {load['p99']:.1f} ms" for load in found), *(lead(name, p) for p in peers)]
        for name, found in loads.items()
    ]
    table(["Rows/s, p99", *(f"{at} connections" for at in CONNECTIONS), *(f"vs {peer}" for peer in peers)], rows)
    prediction(shop)


def prediction(shop: Path) -> None:
    """`predict` is timed from its start to its exit, and PyTorch on rows that are encoded already."""
    model = Export(shop / "export")
    with (shop / "test.jsonl").open() as file:
        rows = [json.loads(line) for line in file]
    encoded = [model.encode(model.features, rows[at : at + BATCH]) for at in range(0, len(rows), BATCH)]
    batches = [(bags, as_inputs(numbers)) for bags, numbers in encoded]

    def pytorch() -> float:
        started = time.perf_counter()
        with torch.inference_mode():
            for bags, numbers in batches:
                model.with_torch(model.pool(bags, len(model.features)), numbers)
        return len(rows) / (time.perf_counter() - started)

    def ours() -> float:
        return PAPER.exposures / postclick("predict", "--checkpoint", shop / "model", shop / "exposures.jsonl").seconds

    own, theirs = map(statistics.median, zip(*((ours(), pytorch()) for _ in range(ROUNDS)), strict=True))
    table(
        ["`predict`, rows/s", "PyTorch", "Ratio"],
        [[f"{own / 1e3:.0f}k", f"{theirs / 1e3:.0f}k", f"{own / theirs:.2f}×"]],
    )


def freshness(shop: Path) -> None:
    """Live traffic, and now and then a clicked exposure of a new item. It has been learned when the item's
    prediction differs from an unknown item's."""
    waiting, every, rate, probes = 1.5, 2, 5000, 30
    streams = "".join(f'[{name}]\ntime = "ts"\nkey = "n"\n' for name in ("click", "conversion"))
    rules = f'[join]\nwindow = "1s"\ndisorder = "400ms"\nskew = "100ms"\n[checkpoint]\nevery = "{every}s"\n'
    (shop / "postclick.toml").write_text(
        f'edition = 3\n[exposure]\ntime = "ts"\n{streams}{rules}[features]\nitem = "id"\n'
    )
    (shop / "model").mkdir()
    with kafka(shop) as broker, server(shop / "model") as (url, _):
        broker.create_topics(shop)
        producer, done = confluent_kafka.Producer({"bootstrap.servers": broker.flags[1]}), threading.Event()

        def send(number: int | str, item: int | str, *topics: str) -> None:
            for topic in ("exposures", *topics):
                producer.produce(topic, json.dumps({"ts": time.time(), "n": number, "item": item}))

        def traffic() -> None:
            number, started = 0, time.time()
            while not done.wait(0.01):
                while number < rate * (time.time() - started):
                    send(number, number % 997, *["clicks"] * (number % 10 == 0), *["conversions"] * (number % 50 == 0))
                    number += 1
                producer.poll(0)

        def delay(item: str) -> float:
            send(item, item, "clicks")
            sent, body = time.perf_counter(), json.dumps({"rows": [{"item": item}, {"item": "unknown"}]})
            while len({row["ctr"] for row in json.loads(ask(f"{url}/v1/predict", body))["predictions"]}) == 1:
                time.sleep(0.02)
            return time.perf_counter() - sent - waiting

        threading.Thread(target=traffic, daemon=True).start()
        with running(command("train", *config(shop), *broker.flags, "--checkpoint", shop / "model")):
            delay("warm-up")
            delays = []
            for probe in range(probes):
                # Probes fall evenly over the checkpoint interval.
                time.sleep(every * probe / probes)
                delays.append(delay(f"probe-{probe}"))
        done.set()
        producer.flush(10)
    seconds = [f"{figure:.2f} s" for figure in (min(delays), statistics.median(delays), max(delays))]
    table(
        ["Probes", "Least", "Median", "Most", "Most, in intervals"],
        [[str(probes), *seconds, f"{max(delays) / every:.2f}"]],
    )
