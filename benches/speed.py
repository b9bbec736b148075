"""The paper's model, sampled negatives, Kafka and the join. Entrants run in turn, on the same data and cores."""

import shutil
import statistics
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy
import polars
import torch

import joins
import peers
from harness import ROUNDS, Argument, config, kafka, logs, overrides, postclick, precisions, table
from peers import Result
from workloads import PAPER, SMALL, Workload

PRECISIONS = precisions()


# A shape is compiled for each padded number of clicked rows.
torch._dynamo.config.recompile_limit = 64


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


def train(shop: Path, *arguments: Argument) -> Result:
    """From starting the process on JSON events to its exit after the checkpoint."""
    model = shop / "model"
    shutil.rmtree(model, ignore_errors=True)
    run = postclick(*arguments, "--flush", "--checkpoint", model)
    scores = postclick("evaluate", "--checkpoint", model, shop / "test.jsonl", "--bootstrap", 0).summary
    return Result(run.summary["exposures"]["trained"] / run.seconds, [scores[k]["logloss"] for k in ("ctr", "cvr")])


def train_towers(workload: Workload, shop: Path, precision: str, grouped: bool = True) -> Result:
    grouping = overrides(f"train.group_ids={str(grouped).lower()}")
    return train(shop, "replay", *logs(shop), *workload.settings(precision), *grouping)


def training(workload: Workload, shop: Path) -> dict[str, float]:
    workload.simulate(shop)
    data = peers.load(shop / "joined.jsonl", shop / "test.jsonl")
    entrants: dict[str, Callable[[], Result]] = {
        "postclick f32, ungrouped": partial(train_towers, workload, shop, "f32", grouped=False),
        **{f"postclick {p}": partial(train_towers, workload, shop, p) for p in PRECISIONS},
        **{f"tuned {p}": tuned(workload, data, p) for p in PRECISIONS},
    }
    return compare(f"Training, *{workload.name}*", entrants, [f"tuned {p}" for p in PRECISIONS])


def tuned(workload: Workload, data: peers.Data, precision: str) -> Callable[[], Result]:
    """The tuned peer, which has been run once, so that its compilation is not timed."""

    def run() -> Result:
        return peers.train(peers.TunedMultiDr(workload, data, precision), data)

    run()
    return run


def untuned(shop: Path) -> None:
    PAPER.simulate(shop)
    data = peers.load(shop / "joined.jsonl", shop / "test.jsonl")
    entrants: dict[str, Callable[[], Result]] = {
        "postclick f32": partial(train_towers, PAPER, shop, "f32"),
        "usual": lambda: peers.train(peers.MultiDr(PAPER, data), data),
        "torch-rechub ESMM": lambda: peers.train(peers.RechubEsmm(PAPER, data), data),
    }
    compare("Training, *paper*", entrants, ["usual"])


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


def paper(shop: Path) -> None:
    speeds = training(PAPER, shop)
    rates = {p: (speeds[f"postclick {p}"] * PAPER.operations_per_row(), peak(p)) for p in PRECISIONS}
    table(
        ["Precision", "postclick, end to end", "Measured peak", "Share"],
        [[p, *(f"{rate / 1e9:.0f} GFLOP/s" for rate in pair), f"{pair[0] / pair[1]:.0%}"] for p, pair in rates.items()],
    )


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
