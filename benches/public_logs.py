"""The editions beside a tuned LightGBM on four public logs, as joined rows."""

import itertools
import shutil
import statistics
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import lightgbm
import numpy as np
import polars as pl

from harness import STREAMS, config, overrides, postclick, table
from market_peers import Floats
from quality import public

SEEDS = (1, 2, 3)
LABELS = ("click", "conversion")


@dataclass
class PublicLog:
    name: str
    training: pl.DataFrame
    test: pl.DataFrame
    kinds: dict[str, str]

    def settings(self) -> str:
        time = 'joined.time = "ts"\n' if "ts" in self.training else ""
        return time + "[features]\n" + "".join(f'{name} = "{kind}"\n' for name, kind in self.kinds.items())


def public_splits(work: Path) -> Iterator[PublicLog]:
    data = public("kuairand")
    files = [part for name in STREAMS for part in (f"--{name}", f"{data}/{name}.jsonl.gz")]
    postclick("join", *config(data), *files, "--output", work / "kuairand.parquet")
    features = tomllib.loads((data / "postclick.toml").read_text())["features"]
    kinds = {name: kind if isinstance(kind, str) else kind["kind"] for name, kind in features.items()}
    rows = pl.read_parquet(work / "kuairand.parquet").drop("click_time", "conversion_time")
    yield PublicLog("KuaiRand", rows, pl.read_ndjson(data / "test.jsonl.gz", infer_schema_length=None), kinds)

    rows, test = (pl.read_csv(public("coat") / f"{part}.csv.gz") for part in ("train", "test"))
    kinds = {name: "id" for name in rows.columns if name not in LABELS}
    yield PublicLog("Coat", rows.sample(fraction=1, shuffle=True, seed=0), test, kinds)

    pages = pl.read_parquet(public("ebnerd") / "behaviors.parquet").sort("impression_time", maintain_order=True)
    rows = pages.with_columns(article="article_ids_inview", shown=pl.col("article_ids_inview").list.len())
    click = pl.col("article_ids_clicked").list.contains(pl.col("article"))
    kinds = dict.fromkeys(["user_id", "article", "device_type", "is_subscriber", "age", "gender"], "id")
    kinds["shown"] = "number"
    rows = rows.explode("article").select(
        *kinds,
        ts=pl.col("impression_time").dt.epoch("ms"),
        click=click.cast(pl.Int8),
        conversion=(click & (pl.col("next_read_time") > 60).fill_null(False)).cast(pl.Int8),
    )
    yield PublicLog("EB-NeRD", rows[: len(rows) * 9 // 10], rows[len(rows) * 9 // 10 :], kinds)

    ids, labels = (pl.read_csv(public("adkdd21") / f"{part}_train.csv.gz") for part in "Xy")
    rows = ids.with_columns(click=labels["click"], conversion=labels["click"] * labels["sale"])
    yield PublicLog("AdKDD", rows[: len(rows) * 3 // 4], rows[len(rows) * 3 // 4 :], dict.fromkeys(ids.columns, "id"))


def log_loss(labels: Floats, rates: Floats) -> float:
    return float(-np.mean(labels * np.log(rates) + (1 - labels) * np.log1p(-rates)))


def saved(test: pl.DataFrame, label: str, rates: Floats) -> float:
    """The share of the best constant's log loss that the rates save. Conversions are judged on the clicked rows."""
    is_judged = test["click"].to_numpy() >= (label == "conversion")
    labels = test[label].to_numpy()[is_judged].astype(float)
    if labels.min() == labels.max():
        return float("nan")
    return 1 - log_loss(labels, rates[is_judged].clip(1e-9, 1 - 1e-9)) / log_loss(labels, labels.mean(keepdims=True))


def ours(work: Path, log: PublicLog, edition: int) -> list[float]:
    runs = []
    for seed in SEEDS:
        model, settings = ["--checkpoint", str(work / "model")], overrides(f"edition={edition}", f"train.seed={seed}")
        postclick("replay", *config(work), "--joined", work / "training.parquet", *model, "--flush", *settings)
        scores = pl.DataFrame(postclick("predict", *model, work / "test.parquet").rows)
        runs.append(
            [
                saved(log.test, label, scores[rate].to_numpy())
                for label, rate in zip(LABELS, ("ctr", "cvr"), strict=True)
            ]
        )
        shutil.rmtree(work / "model")
    return [statistics.fmean(of_label) for of_label in zip(*runs, strict=True)]


def past_rates(log: PublicLog) -> Floats:
    """For the training rows and then the test rows: the numbers, and each id's counts and rates at earlier times."""
    rows = pl.concat([log.training.with_columns(exposure=1), log.test.drop(LABELS)], how="diagonal_relaxed")
    rows = rows if "ts" in rows else rows.with_row_index("ts")
    ctr, cvr = log.training["click"].mean(), log.training["conversion"].sum() / log.training["click"].sum()
    columns, events = [], pl.col("exposure", *LABELS)
    for name, kind in log.kinds.items():
        if kind == "number":
            columns.append(rows[name].cast(pl.Float64).to_numpy())
            continue
        key = pl.col(name).cast(pl.List(pl.String)).list.join(",") if kind == "ids" else pl.col(name)
        keyed = rows.select(events.fill_null(0).cast(pl.Float64), "ts", key=key.rank("dense"))
        keyed = keyed.fill_null(0)
        at_once = keyed.group_by("key", "ts").sum().sort("key", "ts")
        before = at_once.with_columns(events.cum_sum() - events)
        own = before.with_columns(events - events.min().over("key"))
        counts = keyed.select("key", "ts").join(own, on=["key", "ts"], maintain_order="left")
        shown, clicks, conversions = counts.select(events).to_numpy().T
        columns += [shown, (clicks + 2) / (shown + 2 / ctr), (conversions + 2) / (clicks + 2 / cvr)]
    return np.column_stack(columns)


def boosted(log: PublicLog, label: str) -> float:
    """Leaves, columns and trees are chosen on the last fifth of the training rows. The model is then fitted to all."""
    features, labels = past_rates(log), log.training[label].to_numpy()
    kept = np.flatnonzero(log.training["click"].to_numpy() >= (label == "conversion"))
    fit, check = np.split(kept, [len(kept) * 4 // 5])
    trials = []
    for leaves, fraction in itertools.product((4, 12, 40), (0.3, 0.7)):
        options = {"objective": "binary", "num_leaves": leaves, "feature_fraction": fraction, "learning_rate": 0.05}
        options |= {"min_sum_hessian_in_leaf": 5, "deterministic": True, "verbose": -1}
        data = lightgbm.Dataset(features[fit], labels[fit])
        checks, stop = [data.create_valid(features[check], labels[check])], lightgbm.early_stopping(30, verbose=False)
        model = lightgbm.train(options, data, 2000, valid_sets=checks, callbacks=[stop])
        trials.append((model.best_score["valid_0"]["binary_logloss"], model.best_iteration, options))
    _, trees, options = min(trials, key=lambda trial: trial[0])
    model = lightgbm.train(options, lightgbm.Dataset(features[kept], labels[kept]), trees)
    return saved(log.test, label, np.asarray(model.predict(features[len(labels) :])))


def public_logs(work: Path) -> None:
    columns = {}
    for log in public_splits(work):
        (work / "postclick.toml").write_text(log.settings())
        log.training.write_parquet(work / "training.parquet")
        log.test.write_parquet(work / "test.parquet")
        results = [*(ours(work, log, edition) for edition in (3, 2, 1)), [boosted(log, label) for label in LABELS]]
        columns[log.name] = [f"{ctr:.1%} / {cvr:.1%}".replace("nan%", "-") for ctr, cvr in results]
    names = ["Edition 3", "Edition 2", "Edition 1", "LightGBM"]
    table(["", *columns], list(zip(names, *columns.values(), strict=True)))
