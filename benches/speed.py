"""Sampled negatives, Kafka and the join. Entrants run in turn, on the same data and cores."""

import shutil
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy
import polars

import joins
from harness import ROUNDS, Argument, config, kafka, logs, overrides, postclick, table
from workloads import PAPER, SMALL


@dataclass
class Result:
    rows_per_second: float
    # Of CTR and CVR on the test file, if something was trained.
    loglosses: list[float]


def compare(title: str, entrants: Mapping[str, Callable[[], Result]], baselines: list[str]) -> None:
    """Runs each entrant once per round. Prints the median rows per second."""
    results: dict[str, list[Result]] = {name: [] for name in entrants}
    for _ in range(ROUNDS):
        for name, run in entrants.items():
            results[name].append(run())
    speeds = {name: sorted(result.rows_per_second for result in runs) for name, runs in results.items()}
    medians = {name: statistics.median(values) for name, values in speeds.items()}
    rows = [
        [name, f"{medians[name] / 1e3:,.0f}k", f"{speeds[name][0] / 1e3:,.0f}–{speeds[name][-1] / 1e3:,.0f}k"]
        + [f"{medians[name] / medians[baseline]:.2f}×" for baseline in baselines]
        + [f"{loss:.4f}" for loss in runs[-1].loglosses]
        for name, runs in results.items()
    ]
    header = [title, "Rows/s", "Range", *(f"vs {name}" for name in baselines), "CTR log loss", "CVR log loss"]
    table(header[: len(rows[0])], rows)


def train(shop: Path, *arguments: Argument) -> Result:
    """From starting the process on JSON events to its exit after the checkpoint."""
    model = shop / "model"
    shutil.rmtree(model, ignore_errors=True)
    run = postclick(*arguments, "--flush", "--checkpoint", model)
    scores = postclick("evaluate", "--checkpoint", model, shop / "test.jsonl", "--bootstrap", 0).summary
    return Result(run.summary["exposures"]["trained"] / run.seconds, [scores[k]["logloss"] for k in ("ctr", "cvr")])


def negatives(shop: Path) -> None:
    """The excess log loss is the mean divergence from the true rates, over all held-out exposures."""
    PAPER.write_logs(shop)
    shares, truth = (1, 0.25, 0.1), polars.read_ndjson(shop / "test.jsonl", infer_schema_length=None)
    excess = {}

    def sampled(share: float) -> Result:
        result = train(shop, "replay", *logs(shop), *overrides(f"train.negatives={share}"))
        scores = polars.DataFrame(postclick("predict", "--checkpoint", shop / "model", shop / "test.jsonl").rows)
        pairs = [(truth[f"true_{task}"].to_numpy(), scores[task].to_numpy()) for task in ("ctr", "cvr")]
        excess[share] = [
            (numpy.mean(p * numpy.log(p / q) + (1 - p) * numpy.log((1 - p) / (1 - q))), q.mean() / p.mean())
            for p, q in pairs
        ]
        return result

    entrants: dict[str, Callable[[], Result]] = {f"postclick, {share}": partial(sampled, share) for share in shares}
    compare("Negatives", entrants, ["postclick, 1"])
    rows = [
        [
            str(share),
            *(
                f"{loss:.5f} ({loss / whole - 1:+.0%}), {mean:.3f}"
                for (loss, mean), (whole, _) in zip(excess[share], excess[1], strict=True)
            ),
        ]
        for share in shares
    ]
    table(["Share", "CTR: excess log loss, mean over truth", "CVR"], rows)


def topics(shop: Path) -> None:
    PAPER.write_logs(shop)
    with kafka(shop) as broker:
        postclick("produce", *logs(shop), *broker.flags)
        sources: dict[str, list[Argument]] = {
            "replay": ["replay", *logs(shop)],
            "train": ["train", *config(shop), *broker.flags, "--stop-at-end"],
        }
        compare("Kafka", {name: partial(train, shop, *source) for name, source in sources.items()}, ["replay"])


def join(shop: Path) -> None:
    SMALL.write_logs(shop)

    def timed(write: Callable[[Path, Path], object], output: Path) -> Result:
        output.unlink(missing_ok=True)
        started = time.perf_counter()
        write(shop, output)
        return Result(SMALL.exposures / (time.perf_counter() - started), [])

    writers: dict[str, Callable[[Path, Path], object]] = {
        "postclick": lambda shop, output: postclick("join", *logs(shop), "--output", output),
        "DuckDB": joins.with_duckdb,
        "Polars": joins.with_polars,
    }
    entrants = {name: partial(timed, write, shop / f"{name}.jsonl") for name, write in writers.items()}
    compare("Join, *small*", entrants, ["DuckDB", "Polars"])
    for name in ("DuckDB", "Polars"):
        joins.check_same(shop / "postclick.jsonl", shop / f"{name}.jsonl")
