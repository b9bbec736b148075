"""postclick against its peers: in turn, in one run, on the same data and the same cores."""

import os
import shutil
import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy
import torch

import joins
import peers
from harness import Argument, config, kafka, logs, overrides, postclick, table
from peers import Result
from workloads import PAPER, SMALL, Workload

ROUNDS = int(os.environ.get("POSTCLICK_ROUNDS", 3))
PRECISIONS = ("f32", "bf16")


def compare(title: str, entrants: Mapping[str, Callable[[], Result]], baselines: list[str]) -> dict[str, float]:
    """Runs each entrant once per round. Prints, and returns, the median rows per second."""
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
    return medians


def train(workload: Workload, shop: Path, precision: str, source: list[Argument]) -> Result:
    """From starting the process on JSON events to its exit after the checkpoint."""
    model = shop / f"model-{precision}"
    shutil.rmtree(model, ignore_errors=True)
    run = postclick(*source, "--flush", "--checkpoint", model, *workload.settings(precision))
    scores = postclick("evaluate", "--checkpoint", model, shop / "test.jsonl").summary
    return Result(run.summary["exposures"]["trained"] / run.seconds, [scores[k]["logloss"] for k in ("ctr", "cvr")])


def training(workload: Workload, shop: Path) -> tuple[peers.Data, dict[str, float]]:
    workload.simulate(shop)
    data = peers.load(shop / "joined.jsonl", shop / "test.jsonl")
    # Compilation is not timed.
    peers.train(peers.TunedMultiDr(workload, data, compiled=True), data)
    entrants: dict[str, Callable[[], Result]] = {
        **{f"postclick {p}": partial(train, workload, shop, p, ["replay", *logs(shop)]) for p in PRECISIONS},
        "usual": lambda: peers.train(peers.MultiDr(workload, data), data),
        "tuned, eager": lambda: peers.train(peers.TunedMultiDr(workload, data, compiled=False), data),
        "tuned": lambda: peers.train(peers.TunedMultiDr(workload, data, compiled=True), data),
    }
    if workload is PAPER:
        entrants["torch-rechub ESMM"] = lambda: peers.train(peers.RechubEsmm(workload, data), data)
    return data, compare(f"Training, *{workload.name}*", entrants, ["usual", "tuned"])


def peak(precision: str) -> float:
    """Operations per second of the fastest large square product, in PyTorch or NumPy."""
    matrix = torch.randn(2048, 2048)
    operands = [matrix.bfloat16()] if precision == "bf16" else [matrix, matrix.to_mkldnn(), numpy.asarray(matrix)]

    def seconds(operand: Any) -> float:
        multiply = numpy.matmul if isinstance(operand, numpy.ndarray) else torch.nn.functional.linear
        started = time.perf_counter()
        multiply(operand, operand)
        return time.perf_counter() - started

    return 2 * 2048**3 / min(seconds(operand) for operand in operands for _ in range(20))


def predict(shop: Path, precision: str) -> Result:
    """From starting the process to its exit: opening the checkpoint, reading JSON and writing JSON."""
    model = ["--checkpoint", f"{shop}/model-bf16", *overrides(f"train.precision={precision}")]
    run = postclick("predict", *model, shop / "exposures.jsonl")
    return Result(run.stdout.count("\n") / run.seconds, [])


def paper(shop: Path) -> None:
    data, speeds = training(PAPER, shop)
    rates = {p: (speeds[f"postclick {p}"] * PAPER.operations_per_row(), peak(p)) for p in PRECISIONS}
    table(
        ["Precision", "postclick, end to end", "Measured peak", "Share"],
        [[p, *(f"{rate / 1e9:.0f} GFLOP/s" for rate in pair), f"{pair[0] / pair[1]:.0%}"] for p, pair in rates.items()],
    )
    scorers: dict[str, Callable[[], Result]] = {f"postclick {p}": partial(predict, shop, p) for p in PRECISIONS}
    scorers |= {f"PyTorch {p}": partial(peers.infer, PAPER, data, p) for p in PRECISIONS}
    compare("Prediction, *paper*", scorers, ["PyTorch f32", "PyTorch bf16"])


def topics(shop: Path) -> None:
    PAPER.simulate(shop)
    with kafka(shop) as broker:
        postclick("produce", *logs(shop), *broker.flags)
        sources: dict[str, list[Argument]] = {
            "replay": ["replay", *logs(shop)],
            "train": ["train", *config(shop), *broker.flags, "--stop-at-end"],
        }
        for precision in PRECISIONS:
            entrants = {name: partial(train, PAPER, shop, precision, source) for name, source in sources.items()}
            compare(f"Kafka, *paper*, {precision}", entrants, ["replay"])


def small(shop: Path) -> None:
    training(SMALL, shop)


def join(shop: Path) -> None:
    SMALL.simulate(shop)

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
