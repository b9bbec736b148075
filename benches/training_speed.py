"""How fast the default model trains, beside Vowpal Wabbit and the same network in PyTorch."""

import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import torch
from torch import Tensor, nn
from torch.nn import functional

from exported import CHUNK, pairs
from harness import ROUNDS, config, cpu_seconds, overrides, postclick, table
from peers import tower

# The number of features, and of rows.
WORKLOADS = {10: 1_000_000, 40: 300_000, 109: 120_000}
DIM, HIDDEN, BATCH = 16, (64, 32), 256
# PyTorch's tower of conversions gets this many rows of a batch, so that there is one shape to compile. About 38 count.
KEPT = 56


def generate(features: int, rows: int) -> pl.DataFrame:
    """The ids are log-uniform, over 10 to 100,000 values. Each adds to the logits of a CTR and a CVR of about 10%."""
    draw, logits, columns = np.random.default_rng(0), np.full((rows, 2), -2.4), {}
    for at, size in enumerate(np.geomspace(10, 100_000, features).astype(int)):
        columns[f"f{at}"] = ids = (size ** draw.random(rows)).astype(np.int32)
        effects = draw.normal(0, 0.7 / features**0.5, (size + 1, 2))[ids]
        logits += effects - effects.mean(axis=0)
    click, converts = (draw.random((rows, 2)) < 1 / (1 + np.exp(-logits))).T
    return pl.DataFrame(columns | {"click": click.astype(np.int8), "conversion": (click & converts).astype(np.int8)})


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


class SameNetwork(nn.Module):  # type: ignore[misc]
    """The gates, the pairs, the two towers and the heads of edition 3, with the loss of Multi-DR."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.gates = nn.Parameter(torch.zeros(features, 1))
        self.pairs = nn.Parameter(torch.rand(DIM // CHUNK, 4, features))
        self.towers = nn.ModuleList(tower(features * DIM, HIDDEN, 0.1) for _ in range(2))
        self.heads = nn.Linear(3 * features + 4 * DIM // CHUNK, 3)

    def forward(self, records: Tensor, labels: Tensor, kept: Tensor, weights: Tensor) -> Tensor:
        vectors = (records[:, :, :DIM] * self.gates.exp()).flatten(1)
        linear = self.heads(torch.cat([records[:, :, DIM:].flatten(1), pairs(self.pairs, vectors)], dim=1))
        click = linear[:, 0] + self.towers[0](vectors)[:, 0]
        fitted = linear[kept, 1] + self.towers[1](vectors[kept])[:, 0]
        published, (o, r) = fitted.detach() + linear[kept, 2], labels[kept].unbind(1)
        p, m = click.detach()[kept].sigmoid().clamp_min(0.01), fitted.detach().sigmoid()
        entropy = partial(functional.binary_cross_entropy_with_logits, reduction="sum")
        loss = entropy(click, labels[:, 0]) + entropy(fitted, r, o * weights)
        return loss + 0.1 * entropy(published, m + o / p * (r - m), weights)


def pytorch(rows: pl.DataFrame) -> Callable[[], float]:
    """Returns what times the steps on two threads, for all the rows. The ids learn by Adagrad, which is cheaper
    than a Kalman step. They are numbered, and the rows for the tower of conversions chosen, before the clock starts."""
    torch.manual_seed(0)
    torch.set_num_threads(2)
    ids, labels = torch.tensor(rows[:, :-2].to_numpy()).long(), torch.tensor(rows[:, -2:].to_numpy()).float()
    sizes = ids.max(dim=0).values + 1
    weights = torch.where(labels[:, 0] > 0, 1.0, (torch.rand(len(ids)) < 0.055) / 0.055)
    batches = zip((ids + sizes.cumsum(0) - sizes).split(BATCH), labels.split(BATCH), weights.split(BATCH), strict=True)
    steps = [(own, label, weight.topk(KEPT)) for own, label, weight in batches if len(own) == BATCH][:400]
    records = torch.empty(int(sizes.sum()), DIM + 3).uniform_(-0.01, 0.01)
    squares, network = torch.full_like(records, 0.05), SameNetwork(ids.shape[1])
    loss, adam = torch.compile(network, dynamic=False), torch.optim.Adam(network.parameters(), 1e-3, fused=True)

    def run() -> float:
        started = time.perf_counter()
        for own, label, kept in steps:
            gathered = records.index_select(0, own.flatten()).unflatten(0, own.shape).requires_grad_()
            loss(gathered, label, kept.indices, kept.values).backward()
            adam.step()
            adam.zero_grad()
            distinct, places = own.flatten().unique(return_inverse=True)
            gradient = torch.zeros(len(distinct), DIM + 3).index_add_(0, places, gathered.grad.flatten(0, 1))
            square = squares.index_select(0, distinct).addcmul_(gradient, gradient)
            squares.index_copy_(0, distinct, square)
            moved = records.index_select(0, distinct).addcdiv_(gradient, square.sqrt_(), value=-0.05)
            records.index_copy_(0, distinct, moved)
        return (time.perf_counter() - started) * len(rows) / (BATCH * len(steps))

    run()
    return run


def measure(work: Path, features: int, size: int) -> dict[str, float]:
    """The median rows per second of each entrant."""
    rows = generate(features, size)
    names = rows.columns[:-2]
    (work / "postclick.toml").write_text("edition = 3\n[features]\n" + "".join(f'{name} = "id"\n' for name in names))
    rows.write_csv(work / "rows.csv")
    rows.write_parquet(work / "rows.parquet")
    spelled = [pl.format(f"{name}={{}}", name) for name in names]
    lines = rows.select(pl.concat_str(2 * pl.col("click") - 1, pl.lit("|a"), *spelled, separator=" "))
    lines.write_csv(work / "rows.vw", include_header=False)
    lines[: size // 10].write_csv(work / "tenth.vw", include_header=False)
    peer, of_one_thread = pytorch(rows), []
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
