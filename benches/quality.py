"""What the estimators add, on the simulator and on two public logs, over three seeds."""

import json
import math
import os
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from harness import ROOT, STREAMS, Argument, config, logs, overrides, postclick, table

SEEDS = range(3)
# The other four give the same models as these.
ESTIMATORS = "base,oversampling,esmm,naive-imputation,heuristic-dr,multi-ipw,multi-dr"

Figure = Callable[[Any], float]
"""Takes one run of `compare`, or the result of `evaluate`."""

AUCS: dict[str, Figure] = {
    "CTR AUC": lambda run: run["ctr"]["auc"],
    "CVR AUC": lambda run: run["cvr"]["auc"],
    "CTCVR AUC": lambda run: run["ctcvr"]["auc"],
}
BIAS: dict[str, Figure] = {"Mean CVR / truth": lambda run: run["truth"]["ratio"]}
CALIBRATION: dict[str, Figure] = {
    "CTR mean / observed": lambda run: run["ctr"]["mean"] / run["ctr"]["observed"],
    "CVR mean / observed": lambda run: run["cvr"]["mean"] / run["cvr"]["observed"],
}


def spread(values: Iterable[float], decimals: int = 3) -> str:
    values = list(values)
    return f"{statistics.fmean(values):.{decimals}f} ± {statistics.stdev(values):.{decimals}f}"


def tabulate(runs: Mapping[str, Sequence[Any]], figures: Mapping[str, Figure]) -> None:
    rows = [
        [f"`{name}`", *(spread(map(figure, of_name), 4 if "loss" in title else 3) for title, figure in figures.items())]
        for name, of_name in runs.items()
    ]
    table(["", *figures], rows)


def compare(*arguments: Argument) -> dict[str, list[Any]]:
    return {variant["name"]: variant["runs"] for variant in postclick("compare", *arguments).summary["variants"]}


def entropy(target: float, prediction: float) -> float:
    return -target * math.log(prediction) - (1 - target) * math.log(1 - prediction)


def shop_rows(shop: Path) -> list[Any]:
    return [json.loads(line) for line in (shop / "test.jsonl").read_text().splitlines()]


def on_shops(shop: Path, *arguments: Argument) -> dict[str, list[Any]]:
    """Each seed is another shop. A run's `excess` is its true log loss above that of the true rates."""
    runs = defaultdict(list)
    for seed in SEEDS:
        postclick("simulate", "--output", shop, "--seed", seed)
        best = statistics.fmean(entropy(row["true_cvr"], row["true_cvr"]) for row in shop_rows(shop))
        once: list[Argument] = ["--test", shop / "test.jsonl", "--seeds", 1, *overrides(f"train.seed={seed}")]
        for name, (run,) in compare(*logs(shop), *once, *arguments).items():
            runs[name].append(run | {"excess": run["truth"]["logloss"] - best})
    return runs


AGAINST_TRUTH = BIAS | {"Excess log loss": lambda run: run["excess"], "CVR AUC": AUCS["CVR AUC"]}


def simulator(shop: Path) -> None:
    runs = on_shops(shop, "--estimators", ESTIMATORS)
    tabulate(runs, AGAINST_TRUTH)
    estimates: dict[str, Figure] = {
        "Log loss among clicked rows, less the true one": lambda run: run["cvr"]["logloss"] - run["truth"]["logloss"],
        "IPW log loss, less it": lambda run: run["debiased"]["ipw_logloss"] - run["truth"]["logloss"],
        "DR log loss, less it": lambda run: run["debiased"]["dr_logloss"] - run["truth"]["logloss"],
    }
    tabulate({name: runs[name] for name in ("base", "multi-dr")}, estimates)


def sweep(shop: Path) -> None:
    tabulate(on_shops(shop, "--sweep", "model.lambda=1,1.5,7"), AGAINST_TRUTH)


def public(name: str) -> Path:
    if "POSTCLICK_DATA" not in os.environ:
        raise SystemExit(f"set POSTCLICK_DATA to the folder that holds {name}/; see docs/results.md")
    return Path(os.environ["POSTCLICK_DATA"]) / name


EVERY: list[Argument] = ["--estimators", ESTIMATORS, "--seeds", len(SEEDS)]


def kuairand(_: Path) -> None:
    data = public("kuairand")
    files = [part for name in STREAMS for part in (f"--{name}", f"{data}/{name}.jsonl.gz")]
    inputs: list[Argument] = [*config(data), *overrides("edition=3"), *files, "--test", data / "test.jsonl.gz"]
    tabulate(compare(*inputs, *EVERY), AUCS | CALIBRATION)


def coat(_: Path) -> None:
    files: list[Argument] = ["--joined", public("coat") / "train.csv.gz", "--test", public("coat") / "test.csv.gz"]
    inputs: list[Argument] = ["--config", ROOT / "examples/coat.toml", *files]
    runs = compare(*inputs, *EVERY)
    tabulate(runs, {name: figure for name, figure in (AUCS | CALIBRATION).items() if name.startswith("CVR")})
