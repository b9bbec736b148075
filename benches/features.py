"""What crosses, histories and counters add on KuaiRand, and what a large side table costs."""

import bisect
import gzip
import json
import random
from collections import defaultdict
from pathlib import Path
from typing import Any

from harness import STREAMS, Argument, config, logs, overrides, postclick, table
from quality import AUCS, SEEDS, Figure, compare, public, tabulate

Row = dict[str, Any]

HISTORY = 20
# The join's window and skew in KuaiRand's settings: a label is known this long after its exposure.
LAG_MS = 65_000
COUNTED = [["user_id"], ["video_id"], ["author_id"], ["user_id", "tab"]]
CROSSED = [["user_id", "tab"], ["user_id", "tags"], ["video_id", "tab"]]


def of(kind: str, all_fields: list[list[str]]) -> list[str]:
    return [f'features.{kind}_{at}={{kind="{kind}",of={json.dumps(fields)}}}' for at, fields in enumerate(all_fields)]


VARIANTS = {
    "none": [],
    "crosses": of("cross", CROSSED),
    "history, as a plain list": ["features.seen=ids"],
    "history, attending": ['features.seen={kind="ids",attend="video_id"}'],
    "counters": of("counters", COUNTED),
}
LOSSES: dict[str, Figure] = {
    "CTR log loss": lambda run: run["ctr"]["logloss"],
    "CVR log loss": lambda run: run["cvr"]["logloss"],
}


def read(path: Path) -> list[Row]:
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as lines:
        return [json.loads(line) for line in lines]


def write(path: Path, rows: list[Row]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def prepare(work: Path) -> None:
    """Copies the logs. Each exposure gets the videos that its user last clicked."""
    data = public("kuairand")
    exposures, clicks, likes, test = (read(data / f"{name}.jsonl.gz") for name in (*STREAMS, "test"))
    clicked: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for row in sorted(clicks + [row for row in test if row["click"]], key=lambda row: row["ts"]):
        clicked[row["user_id"]].append((row["ts"] + LAG_MS, row["video_id"]))
    for row in sorted(exposures + test, key=lambda row: row["ts"]):
        past = clicked[row["user_id"]]
        row["seen"] = [video for _, video in past[: bisect.bisect(past, (row["ts"], 0))][-HISTORY:]]
    for name, rows in zip((*STREAMS, "test"), (exposures, clicks, likes, test), strict=True):
        write(work / f"{name}.jsonl", rows)
    (work / "postclick.toml").write_text("edition = 3\n" + (data / "postclick.toml").read_text())


def kuairand_features(work: Path) -> None:
    prepare(work)
    inputs: list[Argument] = [*logs(work), "--estimators", "multi-dr", "--seeds", len(SEEDS)]
    tests: dict[str, list[Argument]] = {
        "The last fifth of the logs": [],
        "The test days": ["--test", work / "test.jsonl"],
    }
    for title, test in tests.items():
        print(f"{title}:\n")
        runs = {name: compare(*inputs, *test, *overrides(*added))["multi-dr"] for name, added in VARIANTS.items()}
        tabulate(runs, AUCS | LOSSES)


def catalogue(work: Path) -> None:
    """A table of ten million rows, beside a million exposures that carry the same fields themselves."""
    rng, items = random.Random(1), 10_000_000
    with (work / "items.csv").open("w") as file:
        file.write("item,category,price\n")
        file.writelines(f"{item},c{item % 500},{item % 997}.5\n" for item in range(items))
    with (work / "rows.csv").open("w") as file:
        file.write("item,category,price,click,conversion\n")
        for _ in range(1_000_000):
            item = int(items ** rng.random()) * 7919 % items
            click = rng.random() < 0.02 + item % 500 / 2500
            file.write(f"{item},c{item % 500},{item % 997}.5,{click:d},{click and rng.random() < 0.2:d}\n")
    joined = f'[tables.items]\npath = "{work}/items.csv"\nkey = "item"\nmemory = "64MB"\n'
    rows = []
    for name, section, prefix in (("in the rows", "", ""), ("in a table", joined, "items.")):
        features = f'[features]\n"{prefix}category" = "id"\n"{prefix}price" = "number"\n'
        (work / "postclick.toml").write_text(f"edition = 3\n{section}{features}")
        model: list[Argument] = ["--checkpoint", work / name]
        run = postclick("replay", *config(work), "--joined", work / "rows.csv", "--flush", *model)
        scored = postclick("evaluate", *model, work / "rows.csv", "--bootstrap", 0)
        size = postclick("inspect", *model).summary["bytes"]
        figures = [run.seconds, run.peak_bytes / 1e6, size / 1e6, scored.seconds]
        rows.append([name, *(f"{figure:.1f}" for figure in figures), f"{scored.summary['ctr']['logloss']:.5f}"])
    table(["The fields are", "Replay, s", "Peak, MB", "Checkpoint, MB", "Evaluate, s", "CTR log loss"], rows)
