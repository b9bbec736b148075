"""postclick beside its peers on the simulator's presets, and what the estimator adds and delays cost there."""

import functools
import io
import shutil
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from dcn import DCN
from harness import logs, overrides, postclick, table
from market_peers import PEERS, Floats, Knobs, Market, Peer, boosted_counters

PRESETS = ("common", "rare", "moving")
WIDE_PRESETS = ("travel", "rules")
TASKS = ("ctr", "cvr")
TUNING_SEED = 0
SEEDS = (1, 2, 3)
EDITIONS = {"Edition 3": "", "Edition 2": "edition=2"}

Scores = dict[str, float]


def scaled_loss(truth: Floats, rates: Floats) -> float:
    """The log loss against the true rates: 0 for the truth itself, and 1 for the best constant."""

    def loss(rates: Floats) -> float:
        return float(-np.mean(truth * np.log(rates) + (1 - truth) * np.log1p(-rates)))

    return (loss(rates.clip(1e-9, 1 - 1e-9)) - loss(truth)) / (loss(np.full(1, truth.mean())) - loss(truth))


def truths(shop: Path) -> dict[str, Floats]:
    rows = pl.read_ndjson(shop / "test.jsonl")
    return {task: rows[f"true_{task}"].to_numpy() for task in TASKS}


def score(truth: Mapping[str, Floats], rates: Mapping[str, Floats]) -> Scores:
    return {task: scaled_loss(truth[task], rates[task]) for task in TASKS} | {
        "mean": float(rates["cvr"].mean() / truth["cvr"].mean())
    }


def shops(work: Path, preset: str, seeds: Sequence[int], *flags: str) -> Iterator[Path]:
    for seed in seeds:
        postclick("simulate", "--output", work / "shop", "--preset", preset, "--seed", seed, *flags)
        yield work / "shop"
        shutil.rmtree(work / "shop")


def ours(shop: Path, settings: str) -> Scores:
    postclick("replay", *logs(shop), "--checkpoint", shop / "model", "--flush", *overrides(*settings.split()))
    rows = pl.read_ndjson(io.StringIO(postclick("predict", "--checkpoint", shop / "model", shop / "test.jsonl").stdout))
    shutil.rmtree(shop / "model")
    return score(truths(shop), {task: rows[task].to_numpy() for task in TASKS})


def tabulate(runs: Mapping[str, Mapping[str, Sequence[Scores]]]) -> None:
    def cell(of_seeds: Sequence[Scores]) -> str:
        ctr, cvr, mean = (statistics.fmean(run[key] for run in of_seeds) for key in (*TASKS, "mean"))
        return f"{ctr:.3f} / {cvr:.3f} ({mean - 1:+.0%})"

    presets = next(iter(runs.values()))
    table(["", *presets], [[name, *map(cell, own.values())] for name, own in runs.items()])


def of_settings(work: Path, variants: Mapping[str, str], presets: Sequence[str], seeds: Sequence[int]) -> None:
    runs: dict[str, dict[str, list[Scores]]] = defaultdict(lambda: defaultdict(list))
    for preset in presets:
        for shop in shops(work, preset, seeds):
            for name, settings in variants.items():
                runs[name][preset].append(ours(shop, settings))
    tabulate(runs)


def markets(work: Path) -> None:
    of_settings(work, EDITIONS, PRESETS, SEEDS)


def wide_markets(work: Path) -> None:
    of_settings(work, EDITIONS, WIDE_PRESETS, SEEDS[:1])


def slots(work: Path) -> None:
    """What the estimator adds where the slot interacts with the item."""
    variants = {f"`{name}`": f"model.estimator={name}" for name in ("base", "multi-ipw", "multi-dr")}
    for name in ("multi-ipw", "multi-dr"):
        variants[f"`{name}`, with `model.share = 0.9`"] = f"model.estimator={name} model.share=0.9"
    of_settings(work, variants, ["slots"], SEEDS[:1])


def joined(shop: Path) -> Market:
    postclick("join", *logs(shop), "--output", shop / "joined.jsonl")
    return Market.read(shop)


def tuned(peer: Peer, market: Market) -> dict[str, Knobs]:
    """The knobs of each task that do best against the true rates of this market's test rows."""
    truth, best = truths(market.directory), dict[str, Knobs]()

    def loss(task: str, knobs: Knobs) -> float:
        return scaled_loss(truth[task], peer.predict(market, task, knobs, best.get("ctr", {})))

    for task in TASKS:
        best[task] = peer.tune(functools.partial(loss, task))
    return best


def of_peers(work: Path, peers: Mapping[str, Peer], presets: Sequence[str], seeds: Sequence[int], *flags: str) -> None:
    """The `flags` go to `simulate` for the market that the peers are tuned on."""
    runs: dict[str, dict[str, list[Scores]]] = defaultdict(lambda: defaultdict(list))
    for preset in presets:
        for market in map(joined, shops(work, preset, [TUNING_SEED], *flags)):
            knobs = {name: tuned(peer, market) for name, peer in peers.items()}
        print(f"{preset}: {knobs}\n", flush=True)
        for market in map(joined, shops(work, preset, seeds)):
            for name, peer in peers.items():
                ctr = peer.predict(market, "ctr", knobs[name]["ctr"], {})
                cvr = peer.predict(market, "cvr", knobs[name]["cvr"], knobs[name]["ctr"])
                runs[name][preset].append(score(truths(market.directory), {"ctr": ctr, "cvr": cvr}))
    tabulate(runs)


def market_peers(work: Path) -> None:
    of_peers(work, PEERS, PRESETS, SEEDS)


def wide_peers(work: Path) -> None:
    # Nothing drifts in these markets, so the counters keep their past.
    lightgbm = Peer(boosted_counters, {"leaves": (12, 40), "hessian": (20,), "days": (100.0,), "categories": (True,)})
    of_peers(work, {"DCNv2": DCN, "LightGBM on counters": lightgbm}, WIDE_PRESETS, SEEDS[:1], "--exposures=500000")


def delay(work: Path) -> None:
    """The markets of `markets`, with the same outcomes right after their clicks."""
    runs = {preset: [ours(shop, "") for shop in shops(work, preset, SEEDS, "--prompt")] for preset in PRESETS}
    tabulate({"Edition 3, with prompt conversions": runs})
