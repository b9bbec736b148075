"""Crashes, an outage, memory and checkpoint pauses, at sizes too large for the tests."""

import random
import signal
import subprocess
import time
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

from harness import STREAMS, Argument, Run, command, config, kafka, logs, overrides, postclick, table

KILLS = 50
FEATURES = "abcd"


def fingerprint(shop: Path, checkpoint: Path) -> object:
    """The counts, apart from what was skipped, and the predictions."""
    summary = postclick("inspect", "--checkpoint", checkpoint).summary
    counts = [summary[stream] | {"skipped": 0} for stream in STREAMS]
    return summary["steps"], counts, postclick("predict", "--checkpoint", checkpoint, shop / "test.jsonl").stdout


def start(*arguments: Argument) -> "subprocess.Popen[str]":
    return subprocess.Popen(command(*arguments), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def await_log(process: "subprocess.Popen[str]", phrase: str) -> None:
    if not any(phrase in line for line in process.stderr or ()):
        raise RuntimeError(f"it ended without saying {phrase!r}")


def kill_repeatedly(arguments: list[Argument], checkpoint: Path, draw: random.Random) -> int:
    """Kills one run in five as it starts, and the others as they train. Returns the kills within a checkpoint."""
    interrupted = 0
    for kill in range(KILLS):
        with start(*arguments, *overrides("checkpoint.every=20ms")) as process:
            if kill % 5:
                await_log(process, "wrote")
            time.sleep(draw.uniform(0, 0.1))
            process.kill()
            if process.wait() != -signal.SIGKILL:
                raise RuntimeError("the input ended before the last kill")
        interrupted += any((checkpoint / ".work").glob("*/*/staged*"))
    postclick(*arguments)
    return interrupted


def crashes(work: Path) -> None:
    shop, draw, rows = work / "shop", random.Random(0), []
    postclick("simulate", "--output", shop, "--exposures", 2_000_000, "--test-rows", 20_000)
    postclick("replay", *logs(shop), "--flush", "--checkpoint", work / "unbroken")
    unbroken = fingerprint(shop, work / "unbroken")
    with kafka(work) as broker:
        postclick("produce", *logs(shop), *broker.flags)
        sources: dict[str, list[Argument]] = {
            "files": ["replay", *logs(shop), "--flush"],
            "Kafka": ["train", *config(shop), *broker.flags, "--stop-at-end", "--flush"],
        }
        for name, arguments in sources.items():
            interrupted = kill_repeatedly([*arguments, "--checkpoint", work / name], work / name, draw)
            same = fingerprint(shop, work / name) == unbroken
            rows.append([f"{KILLS} kills, from {name} ({interrupted} while a checkpoint was staged)", str(same)])

        # The trainer is frozen while the broker shuts down, so that it cannot finish first.
        with start(*sources["Kafka"], "--checkpoint", work / "outage", *overrides("checkpoint.every=1s")) as process:
            await_log(process, "wrote")
            process.send_signal(signal.SIGSTOP)
            broker.script("stop")
            process.send_signal(signal.SIGCONT)
            await_log(process, "Kafka is unreachable")
            time.sleep(60)
            broker.script("start")
            process.communicate()
        rows.append(["the broker stops for a minute", str(fingerprint(shop, work / "outage") == unbroken)])
    table(["Fault", "Counts and predictions equal an unbroken run's"], rows)


def train_on_ids(shop: Path, ids: Iterable[int], start_ms: int, *settings: str) -> Run:
    """Trains on one exposure per number, in which each of four features has that number as its id."""
    shop.mkdir(exist_ok=True)
    sections = "".join(f'[{name}]\ntime = "ts"\nkey = "ts"\n' for name in ("click", "conversion"))
    features = "".join(f'{name} = "id"\n' for name in FEATURES)
    (shop / "postclick.toml").write_text(f'edition = 3\n[exposure]\ntime = "ts"\n{sections}[features]\n{features}')
    with (shop / "exposures.jsonl").open("w") as exposures, (shop / "clicks.jsonl").open("w") as clicks:
        for row, number in enumerate(ids):
            at = 1_700_000_000_000 + start_ms + 10 * row
            exposures.write(f'{{"ts":{at},"a":{number},"b":{number},"c":{number},"d":{number}}}\n')
            if row % 10 == 0:
                clicks.write(f'{{"ts":{at}}}\n')
    (shop / "conversions.jsonl").write_text("")
    return postclick("replay", *logs(shop), "--flush", "--checkpoint", shop / "model", *overrides(*settings))


def memory(work: Path) -> None:
    """A million rows at the end bring back old ids at random, so that cold rows are read too."""
    ids = chain(range(5_000_000), random.Random(0).choices(range(5_000_000), k=1_000_000))
    run = train_on_ids(work, ids, 0, "embedding.memory=1GB")
    stored = postclick("inspect", "--checkpoint", work / "model").summary
    figures = [f"{sum(stored['embeddings'].values()):,}", f"{stored['bytes'] / 1e9:.1f} GB"]
    table(
        ["Ids at dim 16", "Checkpoint", "Budget", "Peak RSS", "Time"],
        [[*figures, "1 GB", f"{run.peak_bytes / 1e9:.2f} GB", f"{run.seconds:.0f} s"]],
    )


def growth(work: Path) -> None:
    """Each size is run three times in turn, and its median taken."""
    events, runs = {}, dict[int, list[Run]]()
    for size in (1, 10):
        shop = work / str(size)
        written = postclick("simulate", "--output", shop, "--exposures", size * 850_000, "--ids", 10_000).summary
        events[size] = sum(written[stream] for stream in STREAMS)
    for attempt, size in enumerate([1, 10] * 3):
        run = postclick("replay", *logs(work / str(size)), "--flush", "--checkpoint", work / f"model{attempt}")
        runs.setdefault(size, []).append(run)
    seconds = {size: sorted(run.seconds for run in runs[size])[1] for size in runs}
    peak = {size: sorted(run.peak_bytes for run in runs[size])[1] for size in runs}
    rows = [[f"{events[size]:,}", f"{seconds[size]:.1f} s", f"{peak[size] / 1e6:.0f} MB"] for size in runs]
    rows.append([f"{figure[10] / figure[1]:.2f}×" for figure in (events, seconds, peak)])
    table(["Events", "Time", "Peak RSS"], rows)


def pauses(work: Path) -> None:
    """Ten million rows are trained with a checkpoint every 15 s. A second run then changes 1% of them."""
    ids, changed = range(2_500_000), random.Random(0).sample(range(2_500_000), 25_000)
    runs = [train_on_ids(work, part, at, "checkpoint.every=15s") for part, at in ((ids, 0), (changed, 10**8))]
    (*periodic, last), (small,) = ([log["pause_ms"] for log in run.logs if "pause_ms" in log] for run in runs)
    table(
        ["While training", "At the end of the input", "With 1% changed", "The whole first run"],
        [[", ".join(map(str, periodic)) + " ms", f"{last} ms", f"{small} ms", f"{runs[0].seconds:.1f} s"]],
    )
