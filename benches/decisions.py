"""The worth of a ranking against the truth and against Open Bandit Pipeline, and what ranking costs a server."""

import json
import statistics
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from harness import ROUNDS, config, logs, postclick, table
from servers import ask, figures, server, wrk

ITEMS, SLOTS = 300, 5
SLOT_EFFECT = np.array([0.0, -0.4, -0.7, -0.9, -1.1])
SETTINGS = """
edition = 3
joined.value = "amount"
[features]
item = "id"
segment = "id"
slot = { kind = "id", confounder = true }
"""
MEASURES = ("clicks", "conversions", "value")


def sigmoid(logits: NDArray[np.float64]) -> NDArray[np.float64]:
    return 1 / (1 + np.exp(-logits))


class Shop:
    """Its old ranker orders a page by a noisy guess at clicks, but shuffles a share of the pages."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.appeal = self.rng.normal(-1.8, 0.5, (4, 1, ITEMS)) / 2 + self.rng.normal(-0.9, 0.5, ITEMS)
        self.price = np.exp(self.rng.normal(3, 0.7, ITEMS))
        self.cvr = sigmoid(self.rng.normal(-1.6, 0.5, ITEMS) - 0.5 * np.log(self.price / 20))
        self.guess = self.appeal.mean(axis=(0, 1)) + self.rng.normal(0, 0.3, ITEMS)

    def rates(self, segments: Any, items: Any) -> list[NDArray[np.float64]]:
        """The true clicks, conversions and value of pages in this order."""
        ctr = sigmoid(self.appeal[segments[:, None], 0, items] + SLOT_EFFECT)
        return [ctr, ctr * self.cvr[items], ctr * self.cvr[items] * self.price[items]]

    def pages(self, count: int, shuffled: float = 0.3) -> pl.DataFrame:
        rng = self.rng
        segments = rng.integers(4, size=count)
        items = (rng.integers(ITEMS, size=(count, 1)) + np.arange(SLOTS) * rng.integers(1, 60, (count, 1))) % ITEMS
        ranked = np.take_along_axis(items, np.argsort(-self.guess[items]), 1)
        items = np.where(rng.random((count, 1)) < shuffled, rng.permuted(items, axis=1), ranked)
        click = rng.random(items.shape) < self.rates(segments, items)[0]
        conversion = click & (rng.random(items.shape) < self.cvr[items])
        columns = {"item": items, "chance": shuffled / SLOTS + (1 - shuffled) * (items == ranked), "click": click}
        columns |= {"conversion": conversion, "amount": conversion * self.price[items]}
        columns |= {"worth": self.cvr[items] * self.price[items]}
        page, slot = np.divmod(np.arange(items.size), SLOTS)
        flat = {name: column.ravel() for name, column in columns.items()}
        return pl.DataFrame(flat | {"page": page, "slot": slot, "segment": segments[page]})

    def truth(self, rows: pl.DataFrame) -> list[float]:
        """What the order by `worth` earns."""
        ordered = rows.sort("page", -pl.col("worth"))
        items, segments = ordered["item"].to_numpy().reshape(-1, SLOTS), ordered["segment"].to_numpy()[::SLOTS]
        return [float(rates.sum(axis=1).mean()) for rates in self.rates(segments, items)]


def train(work: Path, rows: pl.DataFrame, name: str) -> Path:
    (work / "postclick.toml").write_text(SETTINGS)
    rows.write_parquet(work / "rows.parquet")
    postclick("replay", *config(work), "--joined", work / "rows.parquet", "--flush", "--checkpoint", work / name)
    return work / name


def estimated(model: Path, file: Path, *flags: str) -> Any:
    ranking = ["--request", "page", "--position", "slot", "--rank", "worth", "--bootstrap", "0", *flags]
    return postclick("evaluate", "--checkpoint", model, file, *ranking).summary["rankings"][0]


def worth(work: Path) -> None:
    """Each of 30 shops trains on 100,000 pages, and is evaluated on the next 200,000."""
    found: dict[tuple[str, str], list[tuple[float, bool]]] = {}
    for seed in range(30):
        shop = Shop(seed)
        model, rows = train(work, shop.pages(100_000), f"model-{seed}"), shop.pages(200_000)
        rows.write_parquet(work / "test.parquet")
        for method, flags in (("propensities", ["--propensity", "chance"]), ("position effect", [])):
            ranking = estimated(model, work / "test.parquet", *flags)
            for measure, truth in zip(MEASURES, shop.truth(rows), strict=True):
                own = ranking[measure]
                result = abs(own["estimate"] / truth - 1), own["low"] < truth < own["high"]
                found.setdefault((method, measure), []).append(result)
    lines = []
    for key, results in found.items():
        errors, covered = zip(*results, strict=True)
        counts = [f"{count} of {len(errors)}" for count in (sum(error < 0.05 for error in errors), sum(covered))]
        lines.append([*key, f"{statistics.mean(errors):.1%}", f"{max(errors):.1%}", *counts])
    table(["Rests on", "Measure", "Mean error", "Worst", "Within 5%", "Interval covers"], lines)


def open_bandit(work: Path) -> None:
    """Each row is one round of a bandit whose actions are the slots. Both programs get the same model's predictions."""
    from obp.ope import DoublyRobust  # noqa: PLC0415

    shop = Shop(0)
    model, rows = train(work, shop.pages(50_000), "model"), shop.pages(20_000)
    expected = []
    for slot in range(SLOTS):
        rows.with_columns(slot=slot).write_parquet(work / "test.parquet")
        expected.append([row["ctr"] for row in postclick("predict", "--checkpoint", model, work / "test.parquet").rows])
    new_slot = rows.select(pl.col("worth").rank("ordinal", descending=True).over("page") - 1).to_series().to_numpy()
    theirs = SLOTS * DoublyRobust().estimate_policy_value(
        reward=rows["click"].cast(pl.Int64).to_numpy(),
        action=rows["slot"].to_numpy(),
        pscore=rows["chance"].to_numpy(),
        action_dist=np.eye(SLOTS)[new_slot][:, :, None],
        estimated_rewards_by_reg_model=np.array(expected).T[:, :, None],
    )
    rows.write_parquet(work / "test.parquet")
    ours = estimated(model, work / "test.parquet", "--propensity", "chance")["clicks"]["estimate"]
    table(["postclick", "Open Bandit Pipeline"], [[f"{ours:.8f}", f"{theirs:.8f}"]])


def rank_cost(work: Path) -> None:
    """Requests of a context and 200 rows of the simulated shop, on one connection."""
    postclick("simulate", "--output", work, "--exposures", 200_000, "--test-rows", 4000)
    postclick("replay", *logs(work), "--flush", "--checkpoint", work / "model")
    rows = pl.read_ndjson(work / "test.jsonl")
    contexts = rows.select("user_id", "segment", "device", "page").to_dicts()
    items = rows.select("item_id", "category", "brand", "tags", "price").to_dicts()
    kinds: dict[str, dict[str, Any]] = {"predict": {}, "greedy": {}, "greedy, top 10": {"top": 10}}
    kinds |= {"exploring": {"explore": 1}, "exploring, top 10": {"explore": 1, "top": 10}}
    seconds: dict[str, list[float]] = {name: [] for name in kinds}
    with server(work / "model") as (url, _):
        ask(f"{url}/healthz")
        for name, options in list(kinds.items()) * ROUNDS:
            bodies = [{"context": contexts[at], "rows": items[at : at + 200]} | options for at in range(0, 4000, 200)]
            (work / "requests.jsonl").write_text("\n".join(map(json.dumps, bodies)))
            route = f"{url}/v1/{'predict' if name == 'predict' else 'rank'}"
            load = figures(subprocess.check_output(wrk(work / "requests.jsonl", route, 1, 2)))
            if load["failed"]:
                raise RuntimeError(f"{load['failed']} requests to {route} failed")
            seconds[name].append(load["seconds"] / load["requests"])
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    lines = [[name, f"{1e6 * time:.0f} µs", f"{time / medians['predict']:.2f}"] for name, time in medians.items()]
    table(["Request", "Time", "Over predict"], lines)
