"""What crosses, attention, counters, goals and values add on KuaiRand, and what a large side table costs."""

import bisect
import gzip
import json
import random
from collections import defaultdict
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np

from harness import STREAMS, Argument, config, logs, overrides, postclick, table
from quality import AUCS, SEEDS, Figure, compare, public, tabulate

Row = dict[str, Any]

HISTORY = 20
# The join's window and skew in KuaiRand's settings: a label is known this long after its exposure.
LAG_MS = 65_000
HALF_LIFE_MS = 7 * 86_400_000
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
    """Copies the logs. Each exposure gets the videos that its user last clicked, and each like the seconds until it."""
    data = public("kuairand")
    exposures, clicks, likes, test = (read(data / f"{name}.jsonl.gz") for name in (*STREAMS, "test"))
    clicked: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for row in sorted(clicks + [row for row in test if row["click"]], key=lambda row: row["ts"]):
        clicked[row["user_id"]].append((row["ts"] + LAG_MS, row["video_id"]))
    shown: dict[tuple[int, int], list[int]] = defaultdict(list)
    for row in sorted(exposures + test, key=lambda row: row["ts"]):
        past = clicked[row["user_id"]]
        row["seen"] = [video for _, video in past[: bisect.bisect(past, (row["ts"], 0))][-HISTORY:]]
        shown[row["user_id"], row["video_id"]].append(row["ts"])
    for like in likes:
        times = [time for time in shown[like["user_id"], like["video_id"]] if time <= like["ts"]]
        like["seconds"] = (like["ts"] - times[-1]) / 1000 if times else None
    for name, rows in zip((*STREAMS, "test"), (exposures, clicks, likes, test), strict=True):
        write(work / f"{name}.jsonl", rows)
    (work / "postclick.toml").write_text("edition = 2\n" + (data / "postclick.toml").read_text())


def counters(rows: list[Row], trained: int) -> np.ndarray:
    """Each row's counters, as postclick has them: from the first `trained` rows, and never later than their end."""
    columns = []
    end = rows[trained - 1]["ts"]
    for fields in COUNTED:
        counts: dict[Any, np.ndarray] = defaultdict(lambda: np.zeros(3))
        known, readings = 0, []
        for row in rows:
            now = min(row["ts"], end)
            while known < trained and rows[known]["ts"] + LAG_MS < now:
                past = rows[known]
                grown = np.array([1, past["click"], past["conversion"]]) * 2 ** ((past["ts"] - end) / HALF_LIFE_MS)
                counts[tuple(past[field] for field in fields)] += grown
                counts[None] += grown
                known += 1
            decay = 2 ** ((end - now) / HALF_LIFE_MS)
            own, everyone = decay * counts[tuple(row[field] for field in fields)], counts[None] + 1e-9
            readings.append([*own, *((own[1:] + 3) / (own[:2] * everyone[1:] / everyone[:2] + 3))])
        columns.append(np.array(readings))
    return np.hstack(columns)


def boosted(training: list[Row], test: list[Row], with_counters: bool) -> list[str]:
    """LightGBM's AUCs. Its leaves, smoothing and rounds are chosen on the last fifth of the training rows."""
    rows, cut = training + test, len(training) * 4 // 5
    names = ["user_id", "video_id", "author_id", "tab", "tags", "upload_type", "activity", "follows", "account_age"]
    codes = [np.unique([str(row[name]) for row in rows], return_inverse=True)[1] for name in names]
    plain = np.column_stack([*codes, [row["duration_ms"] or 0 for row in rows]])
    tuning, final = (
        np.hstack([plain, counters(rows, end)]) if with_counters else plain for end in (cut, len(training))
    )
    place, clicks = np.arange(len(rows)), np.array([row["click"] for row in rows]) == 1
    aucs = []
    for label, among in (("click", place >= 0), ("conversion", clicks)):
        labels = np.array([row[label] for row in rows])

        def rows_of(features: np.ndarray, kept: np.ndarray, labels: np.ndarray = labels) -> lightgbm.Dataset:
            return lightgbm.Dataset(features[kept], labels[kept], categorical_feature=list(range(len(names))))

        trials = []
        for leaves in (7, 31):
            for smoothing in (10, 100):
                settings = {"objective": "binary", "learning_rate": 0.05, "verbose": -1}
                settings |= {"num_leaves": leaves, "cat_smooth": smoothing}
                model = lightgbm.train(
                    settings,
                    rows_of(tuning, among & (place < cut)),
                    1000,
                    [rows_of(tuning, among & (place >= cut) & (place < len(training)))],
                    callbacks=[lightgbm.early_stopping(30, verbose=False)],
                )
                trials.append((model.best_score["valid_0"]["binary_logloss"], model.best_iteration, settings))
        _, rounds, settings = min(trials, key=lambda trial: trial[0])
        whole, tested = (rows_of(final, among & kept) for kept in (place < len(training), place >= len(training)))
        model = lightgbm.train(settings | {"metric": "auc"}, whole, rounds, [tested])
        aucs.append(f"{model.best_score['valid_0']['auc']:.3f}")
    return aucs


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
    postclick("join", *logs(work), "--output", work / "joined.jsonl")
    joined, test_rows = read(work / "joined.jsonl"), sorted(read(work / "test.jsonl"), key=lambda row: row["ts"])
    peers = [[name, *boosted(joined, test_rows, "counters" in name)] for name in ("LightGBM", "LightGBM with counters")]
    table(["", "CTR AUC", "CVR AUC"], peers)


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
        (work / "postclick.toml").write_text(f"edition = 2\n{section}{features}")
        model: list[Argument] = ["--checkpoint", work / name]
        run = postclick("replay", *config(work), "--joined", work / "rows.csv", "--flush", *model)
        scored = postclick("evaluate", *model, work / "rows.csv", "--bootstrap", 0)
        size = postclick("inspect", *model).summary["bytes"]
        figures = [run.seconds, run.peak_bytes / 1e6, size / 1e6, scored.seconds]
        rows.append([name, *(f"{figure:.1f}" for figure in figures), f"{scored.summary['ctr']['logloss']:.5f}"])
    table(["The fields are", "Replay, s", "Peak, MB", "Checkpoint, MB", "Evaluate, s", "CTR log loss"], rows)
