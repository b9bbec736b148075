"""The experiments of docs/estimators.md, each over five seeds."""

import json
import math
import os
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from harness import ROOT, STREAMS, Argument, config, logs, overrides, postclick, table, use_first_edition

SEEDS = range(5)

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
        use_first_edition(shop)
        best = statistics.fmean(entropy(row["true_cvr"], row["true_cvr"]) for row in shop_rows(shop))
        once: list[Argument] = ["--test", shop / "test.jsonl", "--seeds", 1, *overrides(f"train.seed={seed}")]
        for name, (run,) in compare(*logs(shop), *once, *arguments).items():
            runs[name].append(run | {"excess": run["truth"]["logloss"] - best})
    return runs


AGAINST_TRUTH = BIAS | {"Excess log loss": lambda run: run["excess"], "CVR AUC": AUCS["CVR AUC"]}


def simulator(shop: Path) -> None:
    runs = on_shops(shop, "--estimators", "all")
    tabulate(runs, AGAINST_TRUTH)
    estimates: dict[str, Figure] = {
        "Log loss among clicked rows, less the true one": lambda run: run["cvr"]["logloss"] - run["truth"]["logloss"],
        "IPW log loss, less it": lambda run: run["debiased"]["ipw_logloss"] - run["truth"]["logloss"],
        "DR log loss, less it": lambda run: run["debiased"]["dr_logloss"] - run["truth"]["logloss"],
    }
    tabulate({name: runs[name] for name in ("base", "multi-dr")}, estimates)


def sweeps(shop: Path) -> None:
    tabulate(on_shops(shop, "--estimators", "multi-ipw,multi-dr", "--sweep", "model.share=0,0.5,0.9"), AGAINST_TRUTH)
    tabulate(on_shops(shop, "--sweep", "model.lambda=1,1.5,3,7"), AGAINST_TRUTH)


def theorems(shop: Path) -> None:
    """Estimates the loss of a fixed predictor from the clicks, with true rates or with constants in their place."""
    ratios = defaultdict(list)
    for seed in SEEDS:
        postclick("simulate", "--output", shop, "--seed", seed, "--exposures", 0, "--test-rows", 300_000)
        rows = shop_rows(shop)
        clicks = sum(row["click"] for row in rows)
        p_wrong, m_wrong, q = clicks / len(rows), sum(row["conversion"] for row in rows) / clicks, 0.1
        truth = statistics.fmean(entropy(row["true_cvr"], q) for row in rows)
        for propensity in ("right", "wrong"):
            weights = [row["click"] / (row["true_ctr"] if propensity == "right" else p_wrong) for row in rows]
            errors = [entropy(row["conversion"], q) for row in rows]
            imputations = {
                "none (IPW)": [0.0] * len(rows),
                "right": [entropy(row["true_cvr"], q) for row in rows],
                "wrong": [entropy(m_wrong, q)] * len(rows),
            }
            for imputation, imputed in imputations.items():
                terms = (
                    guess + weight * (e - guess) for weight, e, guess in zip(weights, errors, imputed, strict=True)
                )
                ratios[propensity, imputation].append(statistics.fmean(terms) / truth)
    table(["Propensity", "Imputation", "Estimate / true loss"], [[*case, spread(ratios[case])] for case in ratios])


def public(name: str) -> Path:
    if "POSTCLICK_DATA" not in os.environ:
        raise SystemExit(f"set POSTCLICK_DATA to the folder that holds {name}/; see docs/estimators.md")
    return Path(os.environ["POSTCLICK_DATA"]) / name


EVERY: list[Argument] = ["--estimators", "all", "--seeds", len(SEEDS)]


def kuairand(_: Path) -> None:
    data = public("kuairand")
    files = [part for name in STREAMS for part in (f"--{name}", f"{data}/{name}.jsonl.gz")]
    inputs: list[Argument] = [*config(data), *files, "--test", data / "test.jsonl.gz"]
    tabulate(compare(*inputs, *EVERY), AUCS | CALIBRATION)


def coat(_: Path) -> None:
    files: list[Argument] = ["--joined", public("coat") / "train.csv.gz", "--test", public("coat") / "test.csv.gz"]
    inputs: list[Argument] = ["--config", ROOT / "examples/coat.toml", *files]
    # These had the best CVR AUC in edition 1, on the last quarter of the training file.
    first = overrides("edition=1", "model.dim=32", "model.share=0.5", "train.batch=1024", "train.shuffle=false")
    first += overrides("train.epochs=3", "train.learning_rate=0.001", "train.embedding_learning_rate=0.07")
    runs = compare(*inputs, *EVERY, *first)
    tabulate(runs, {name: figure for name, figure in (AUCS | CALIBRATION).items() if name.startswith("CVR")})
