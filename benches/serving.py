"""`serve` under load, beside PyTorch behind FastAPI, and how fresh its model is."""

import json
import os
import signal
import statistics
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import confluent_kafka

from harness import ROOT, Argument, command, config, free_port, kafka, logs, overrides, postclick, precisions, table
from workloads import PAPER

ROWS, CONNECTIONS, SECONDS, ROUNDS, SWAPS = 100, 4, 8, 3, 20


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
def server(model: Path, *settings: str) -> Iterator[str]:
    address = f"127.0.0.1:{free_port()}"
    with running(command("serve", "--checkpoint", model, "--listen", address, *overrides(*settings))):
        yield f"http://{address}"


def write_requests(shop: Path) -> list[str]:
    """A thousand bodies of held-out rows, with their features alone."""
    with (shop / "test.jsonl").open() as file:
        rows = [json.loads(line) for line in file]
    unused = ("ts", "request_id", "click", "conversion", "click_time", "conversion_time", "true_ctr", "true_cvr")
    rows = [{name: value for name, value in row.items() if name not in unused} for row in rows]
    bodies = [json.dumps({"rows": rows[at : at + ROWS]}, separators=(",", ":")) for at in range(0, len(rows), ROWS)]
    (shop / "requests.jsonl").write_text("\n".join(bodies))
    return bodies


def wrk(shop: Path, url: str, seconds: int) -> list[str]:
    flags = f"-t1 -c{CONNECTIONS} -d{seconds}s --timeout 10s".split()
    return ["wrk", *flags, "-s", f"{ROOT}/benches/load.lua", url, "--", f"{shop}/requests.jsonl"]


def figures(output: bytes) -> Any:
    return json.loads(output.splitlines()[-1])


def serving(shop: Path) -> None:
    PAPER.simulate(shop)
    postclick("replay", *logs(shop), "--flush", "--checkpoint", shop / "model", *PAPER.settings("f32"))
    postclick("export", "--checkpoint", shop / "model", "--output", shop / "export")
    body, port = write_requests(shop)[0], free_port()
    with ExitStack() as stack:
        urls = {
            f"postclick {precision}": stack.enter_context(server(shop / "model", f"train.precision={precision}"))
            + "/v1/predict"
            for precision in precisions()
        }
        uvicorn = f"-m uvicorn torch_server:app --port {port} --workers {os.cpu_count()} --no-access-log".split()
        stack.enter_context(running([sys.executable, *uvicorn, "--app-dir", ROOT / "benches"], EXPORT=f"{shop}/export"))
        urls |= {f"FastAPI, {route}": f"http://127.0.0.1:{port}/{route}" for route in ("usual", "tuned")}
        rates = {
            name: [row["ctcvr"] for row in json.loads(ask(url, body))["predictions"]] for name, url in urls.items()
        }
        if max(abs(a - b) for a, b in zip(rates["postclick f32"], rates["FastAPI, usual"], strict=True)) > 1e-5:
            raise RuntimeError("the peer does not serve the same model")
        # The first round warms them up.
        rounds = [
            {name: figures(subprocess.check_output(wrk(shop, url, SECONDS))) for name, url in urls.items()}
            for _ in range(ROUNDS + 1)
        ][1:]
    speeds = {name: sorted(runs[name]["requests"] / runs[name]["seconds"] for runs in rounds) for name in urls}
    medians = {name: statistics.median(values) for name, values in speeds.items()}
    rows = [
        [name, f"{medians[name]:,.0f}", f"{speeds[name][0]:,.0f}–{speeds[name][-1]:,.0f}"]
        + [f"{medians[name] / medians[f'FastAPI, {route}']:.2f}×" for route in ("usual", "tuned")]
        + [f"{statistics.median(runs[name][key] for runs in rounds):.1f} ms" for key in ("p50", "p99")]
        + [str(sum(runs[name]["failed"] for runs in rounds))]
        for name in urls
    ]
    table([f"{ROWS} rows, *paper*", "Requests/s", "Range", "vs usual", "vs tuned", "p50", "p99", "Failed"], rows)


def metric(url: str, name: str) -> float:
    return next(float(line.split()[1]) for line in ask(f"{url}/metrics").splitlines() if line.startswith(f"{name} "))


def swaps(shop: Path) -> None:
    """A trainer keeps one checkpoint, so each is pruned while it is served."""
    PAPER.simulate(shop)
    write_requests(shop)
    (shop / "model").mkdir()
    settings = [*PAPER.settings("f32"), *overrides("checkpoint.every=500ms", "checkpoint.keep=1", "train.epochs=20")]
    training = command(
        "replay", *config(shop), "--joined", shop / "joined.jsonl", "--checkpoint", shop / "model", *settings
    )
    with server(shop / "model") as url, running(training):
        ask(f"{url}/healthz")
        with running(wrk(shop, f"{url}/v1/predict", 600)) as load:
            time.sleep(1)
            first = metric(url, "postclick_serve_swaps_total")
            while (swapped := metric(url, "postclick_serve_swaps_total") - first) < SWAPS and load.poll() is None:
                time.sleep(0.1)
            load.send_signal(signal.SIGINT)
            result = figures(load.communicate()[0])
    counts = [f"{swapped:.0f}", f"{result['requests']:,}", str(result["failed"])]
    table(
        ["Swaps", "Requests", "Failed", "p50", "p99"], [[*counts, *(f"{result[key]:.1f} ms" for key in ("p50", "p99"))]]
    )


def freshness(shop: Path) -> None:
    """Live traffic, and now and then a clicked exposure of a new item. It has been learned when the item's
    prediction differs from an unknown item's."""
    waiting, every, rate, probes = 1.5, 2, 5000, 30
    streams = "".join(f'[{name}]\ntime = "ts"\nkey = "n"\n' for name in ("click", "conversion"))
    rules = f'[join]\nwindow = "1s"\ndisorder = "400ms"\nskew = "100ms"\n[checkpoint]\nevery = "{every}s"\n'
    (shop / "postclick.toml").write_text(f'[exposure]\ntime = "ts"\n{streams}{rules}[features]\nitem = "id"\n')
    (shop / "model").mkdir()
    with kafka(shop) as broker, server(shop / "model") as url:
        postclick(
            "produce",
            *config(shop),
            *broker.flags,
            *(f"--{name}=/dev/null" for name in ("exposures", "clicks", "conversions")),
        )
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
