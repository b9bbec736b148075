"""What the default settings learn, over several seeds."""

import os
import statistics
from collections.abc import Sequence
from pathlib import Path

from harness import STREAMS, config, logs, overrides, postclick, table

SEEDS = range(5)


def spread(values: Sequence[float]) -> str:
    return f"{statistics.fmean(values):.3f} ± {statistics.stdev(values):.3f}"


def simulator(work: Path) -> None:
    """Each seed is another shop."""
    ratios: dict[str, list[float]] = {name: [] for name in ("base", "esmm", "multi-ipw", "multi-dr")}
    for seed in SEEDS:
        shop = work / "shop"
        truth = postclick("simulate", "--output", shop, "--seed", seed).summary["true_cvr"]
        for estimator, of_estimator in ratios.items():
            model = work / f"{estimator}-{seed}"
            postclick("replay", *logs(shop), "--flush", "--checkpoint", model, "--set", f"model.estimator={estimator}")
            scores = postclick("predict", "--checkpoint", model, shop / "test.jsonl").rows
            of_estimator.append(statistics.fmean(row["cvr"] for row in scores) / truth)
    rows = [[f"`{name}`", spread(values), f"{min(values):.3f} to {max(values):.3f}"] for name, values in ratios.items()]
    table(["Estimator", "Mean CVR / truth", "Range"], rows)


def kuairand(work: Path) -> None:
    if "POSTCLICK_DATA" not in os.environ:
        raise SystemExit("set POSTCLICK_DATA to the folder that holds kuairand/; see docs/benchmarks.md")
    data, figures = Path(os.environ["POSTCLICK_DATA"]) / "kuairand", []
    files = [part for name in STREAMS for part in (f"--{name}", f"{data}/{name}.jsonl.gz")]
    for seed in SEEDS:
        model = work / str(seed)
        postclick("replay", *config(data), *files, "--flush", "--checkpoint", model, *overrides(f"train.seed={seed}"))
        scores = postclick("evaluate", "--checkpoint", model, data / "test.jsonl.gz").summary
        aucs = [scores[task]["auc"] for task in ("ctr", "cvr", "ctcvr")]
        figures.append([*aucs, scores["cvr"]["mean"] / scores["cvr"]["observed"]])
    table(
        ["", "CTR AUC", "CVR AUC", "CTCVR AUC", "CVR mean / observed"],
        [["`multi-dr`", *map(spread, zip(*figures, strict=True))], ["seed 0", *(f"{x:.4f}" for x in figures[0])]],
    )
