"""A live trainer and server on a simulated shop, through a week of upstream trouble and through a calm month."""

import itertools
import json
import math
import random
import subprocess
import time
import urllib.request
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from harness import STREAMS, Broker, command, free_port, kafka, overrides, postclick, table

START, HOUR, DAY = 1_735_689_600, 3600, 86_400
# Half an hour of the shop is produced at a time, and then the wall clock is given a moment.
TICK, TICK_WALL_SECONDS = 1800, 0.15
FAULTS = ("stall", "gap", "clock", "key", "feature", "all clicked", "kill")
SETTINGS = """
edition = 3
exposure.time = "ts"
click = { time = "ts", key = ["id"] }
conversion = { time = "ts", key = ["id"] }
features = { user = "id", item = "id" }
checkpoint.every = "150ms"
"""
PROBE = json.dumps({"rows": [{"user": user, "item": item} for user in range(0, 200, 7) for item in range(0, 100, 9)]})

Event = dict[str, Any]


@dataclass
class Fault:
    kind: str
    stream: str
    begins: float
    ends: float


def schedule(seed: int, days: int) -> list[Fault]:
    """Each kind of fault twice, in random order, from the second day on. One lasts from half an hour to three hours."""
    rng = random.Random(seed)
    kinds = rng.sample(FAULTS * 2, 2 * len(FAULTS))
    slot = (days - 1) * DAY / len(kinds)
    faults = []
    for at, kind in enumerate(kinds):
        begins = DAY + slot * (at + rng.random() / 2)
        stream = rng.choice(STREAMS[1:] if kind == "key" else STREAMS)
        faults.append(Fault(kind, stream, begins, begins + HOUR * rng.uniform(0.5, 3)))
    return faults


def traffic(rng: random.Random, begins: int) -> Iterator[tuple[str, float, Event]]:
    """The events of one tick's exposures, with their streams and times. Nights have a twentieth of noon's traffic."""
    rate = 0.1 + 0.95 * (1 - math.cos(2 * math.pi * begins / DAY))
    burst = begins + rng.uniform(0, TICK - 60) if rng.random() < 0.05 else None
    times = [begins + rng.uniform(0, TICK) for _ in range(int(rate * TICK))]
    times += [burst + rng.uniform(0, 60) for _ in range(int(rate * 1200))] if burst else []
    for at in times:
        key, user, item = rng.getrandbits(50), rng.randrange(200), rng.randrange(100)
        yield "exposures", at, {"id": key, "user": user, "item": item}
        if rng.random() < 0.05 + 0.1 * (user % 3) * item / 100:
            clicked = at + rng.expovariate(1 / 20)
            yield "clicks", clicked, {"id": key}
            if rng.random() < 0.1 + 0.1 * (item % 4):
                yield "conversions", clicked + rng.expovariate(1 / 600), {"id": key}


def delivered(fault: Fault | None, stream: str, at: float, event: Event) -> Iterator[tuple[str, float, Event]]:
    """What is sent for an event under a fault, and when."""
    event = event | {"ts": int(1000 * (START + at))}
    match fault:
        case Fault("stall", faulty, _, ends) if faulty == stream:
            at = ends + at / 1e9
        case Fault("gap", faulty) if faulty == stream:
            return
        case Fault("clock", faulty, begins) if faulty == stream and event["id"] % 50 == 0:
            event["ts"] += 1000 * HOUR * (12 if int(begins) % 2 else -12)
        case Fault("key", faulty) if faulty == stream:
            event["id"] = f"x{event['id']}"
        case Fault("feature") if stream == "exposures":
            del event["item"]
        case Fault("all clicked") if stream == "exposures":
            yield "clicks", at, {"id": event["id"], "ts": event["ts"]}
    yield stream, at, event


def served_rates(port: int) -> list[float]:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/v1/predict", PROBE.encode()) as reply:
        rows = json.load(reply)["predictions"]
    return [sum(row[task] for row in rows) / len(rows) for task in ("ctr", "cvr")]


def run_shop(
    work: Path, broker: Broker, name: str, days: int, faults: list[Fault], *settings: str
) -> list[list[float]]:
    """Returns the served CTR and CVR after each tick but the first day's. The trainer's log goes to `name`.log."""
    address: dict[str, Any] = {"bootstrap.servers": str(broker.flags[1])}
    admin, producer, model = AdminClient(address), Producer(address), work / name
    for created in admin.create_topics([NewTopic(f"{name}.{stream}", 2, 1) for stream in STREAMS]).values():
        created.result()
    topics = overrides(*(f"{stream[:-1]}.topic={name}.{stream}" for stream in STREAMS), *settings)
    train = command("train", "--config", work / "shop.toml", *broker.flags, *topics, "--checkpoint", model)
    port = free_port()
    model.mkdir()
    rng, served = random.Random(0), []
    outbox: dict[int, list[tuple[float, str, str]]] = defaultdict(list)
    with (work / f"{name}.log").open("w") as log:
        trainer = subprocess.Popen(train, stdout=subprocess.DEVNULL, stderr=log)
        serve = command("serve", "--checkpoint", model, "--listen", f"127.0.0.1:{port}")
        server = subprocess.Popen(serve, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            for now in range(0, days * DAY, TICK):
                for stream, at, event in traffic(rng, now):
                    fault = next((fault for fault in faults if fault.begins <= at < fault.ends), None)
                    for topic, sent, payload in delivered(fault, stream, at, event):
                        outbox[int(sent // TICK)].append((sent, topic, json.dumps(payload)))
                for number, (_, topic, text) in enumerate(sorted(outbox.pop(now // TICK, []))):
                    producer.produce(f"{name}.{topic}", text, partition=number % 2)
                producer.flush()
                if any(fault.kind == "kill" and now <= fault.begins < now + TICK for fault in faults):
                    trainer.kill()
                    trainer.wait()
                    trainer = subprocess.Popen(train, stdout=subprocess.DEVNULL, stderr=log)
                time.sleep(TICK_WALL_SECONDS)
                if now >= DAY:
                    served.append(served_rates(port))
            if trainer.poll() is not None:
                raise RuntimeError(f"the trainer stopped: {(work / f'{name}.log').read_text()[-1000:]}")
        finally:
            for process in (trainer, server):
                process.terminate()
                process.wait()
    return served


def soak(work: Path) -> None:
    (work / "shop.toml").write_text(SETTINGS)
    rows = []
    with kafka(work) as broker:
        calm = run_shop(work, broker, "calm", 30, [])
        for seed, gate in ((1, "true"), (2, "true"), (1, "false")):
            name = f"trouble-{seed}-{gate}"
            served = run_shop(work, broker, name, 7, schedule(seed, 7), f"gate.enabled={gate}")
            errors = [[got[task] / want[task] - 1 for got, want in zip(served, calm, strict=False)] for task in (0, 1)]
            within = sum(max(map(abs, pair)) <= 0.1 for pair in zip(*errors, strict=True)) / len(served)
            oldest = max(len(list(ticks)) for _, ticks in itertools.groupby(served)) * TICK / HOUR
            worst = [f"{max(of_task, key=abs):+.1%}" for of_task in errors]
            rows.append([str(seed), "on" if gate == "true" else "off", *worst, f"{within:.0%}", f"{oldest:.0f} h"])
    table(["Seed", "Gate", "Worst CTR", "Worst CVR", "Time with both within 10%", "Longest on one model"], rows)
    lines = [json.loads(line) for line in (work / "calm.log").read_text().splitlines()]
    warnings = [line for line in lines if line["level"] == "WARN"]
    exposures = postclick("inspect", "--checkpoint", work / "calm").summary["exposures"]
    counts = [exposures["read"], exposures["censored"], exposures["unlabelled"], len(warnings)]
    table(["Exposures of the calm month", "Censored", "Unlabelled", "Warnings"], [[f"{count:,}" for count in counts]])
    for warning in warnings:
        print(json.dumps(warning))
