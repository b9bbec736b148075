"""How fast the default model trains, beside Vowpal Wabbit and the same network in PyTorch."""

import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import polars as pl
import torch

from harness import ROUNDS, config, cpu_seconds, overrides, postclick, table
from same_network import Model, generate, pytorch

# The number of features, and of rows.
WORKLOADS = {10: 1_000_000, 40: 300_000, 109: 120_000}


def replay(work: Path, file: str, threads: int) -> float:
    """The seconds from starting the process to its exit after the checkpoint."""
    shutil.rmtree(work / "model", ignore_errors=True)
    flags = ["--flush", "--checkpoint", str(work / "model"), *overrides(f"train.threads={threads}")]
    return postclick("replay", *config(work), "--joined", work / file, *flags).seconds


def vowpal_wabbit(work: Path, file: str, *flags: str) -> float:
    """The CPU seconds of a logistic regression on the clicks, less those of starting Python."""
    vw = [sys.executable, "-m", "vowpalwabbit", "--quiet", "--loss_function", "logistic", "-b", "22", *flags]
    whole, start = (
        cpu_seconds(partial(subprocess.check_call, [*vw, "-d", path])) for path in (work / file, "/dev/null")
    )
    return whole - start


def measure(work: Path, features: int, size: int) -> dict[str, float]:
    """The median rows per second of each entrant."""
    model, numbers = Model(features), generate(features, size)
    rows, names = pl.from_numpy(numbers, model.columns), model.columns[:-2]
    (work / "postclick.toml").write_text(model.settings)
    rows.write_csv(work / "rows.csv")
    rows.write_parquet(work / "rows.parquet")
    spelled = [pl.format(f"{name}={{}}", name) for name in names]
    lines = rows.select(pl.concat_str(2 * pl.col("click") - 1, pl.lit("|a"), *spelled, separator=" "))
    lines.write_csv(work / "rows.vw", include_header=False)
    lines[: size // 10].write_csv(work / "tenth.vw", include_header=False)
    torch.set_num_threads(2)
    peer, of_one_thread = pytorch(model, numbers), []
    entrants: dict[str, Callable[[], float]] = {
        "CSV": lambda: cpu_seconds(lambda: of_one_thread.append(replay(work, "rows.csv", 1))),
        "one thread": of_one_thread.pop,
        "Parquet": lambda: cpu_seconds(partial(replay, work, "rows.parquet", 1)),
        "plain": partial(vowpal_wabbit, work, "rows.vw"),
        "pairs": lambda: 10 * vowpal_wabbit(work, "tenth.vw", "-q", "aa"),
        "two threads": partial(replay, work, "rows.csv", 2),
        "PyTorch": peer,
    }
    rounds = [{name: size / run() for name, run in entrants.items()} for _ in range(ROUNDS)]
    return {name: statistics.median(speeds[name] for speeds in rounds) for name in entrants}


def training(work: Path) -> None:
    results = {str(features): measure(work, features, size) for features, size in WORKLOADS.items()}

    def show(header: list[str], names: list[str], ratios: list[tuple[str, str]]) -> None:
        rows = [
            [features, *(f"{own[name] / 1e3:,.1f}k" for name in names), *(f"{own[a] / own[b]:.2f}×" for a, b in ratios)]
            for features, own in results.items()
        ]
        table(["Features", *header], rows)

    header = ["postclick, CSV", "postclick, Parquet", "Vowpal Wabbit", "… with pairs", "vs plain", "vs pairs"]
    show(header, ["CSV", "Parquet", "plain", "pairs"], [("CSV", "plain"), ("CSV", "pairs")])
    header = ["postclick", "PyTorch", "vs PyTorch", "vs one thread"]
    show(header, ["two threads", "PyTorch"], [("two threads", "PyTorch"), ("two threads", "one thread")])
