"""The learners that postclick is compared with on the simulator's presets: what a team would pick instead.

Each gets the rows that `postclick join` writes, with every conversion known as soon as its exposure. That favours them,
as postclick must wait for its conversions. Where the logs end before a click's conversions do, the click counts for
less, by the true distribution of the delays.
"""

import itertools
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import lightgbm
import numba
import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Knobs = Mapping[str, Any]

USER_FIELDS = ("user_id", "segment", "device")
ITEM_FIELDS = ("item_id", "category", "brand", "tag_0", "tag_1", "price_bin")
FIELDS = (*USER_FIELDS, *ITEM_FIELDS, "position", "page")
LATER_TIMES = ("click_time", "conversion_time")
HOUR_MS = 3_600_000
BINS = 16


@dataclass(eq=False)
class Market:
    """The training rows, and then the test rows. `trial` is how far a click counts as a chance to convert.

    `numbers` and `ids` are the preset's fields beyond the usual ten. Each number also has a column of its quantile bin.
    """

    rows: pl.DataFrame
    trained: int
    directory: Path
    numbers: list[str]
    ids: list[str]

    @classmethod
    def read(cls, directory: Path) -> "Market":
        joined = pl.read_ndjson(directory / "joined.jsonl", schema_overrides=dict.fromkeys(LATER_TIMES, pl.Int64))
        test = pl.read_ndjson(directory / "test.jsonl")
        ages = (joined["ts"].max() - joined["ts"]).to_numpy()
        complete = joined.filter(pl.Series(ages > 24 * HOUR_MS) & (pl.col("conversion") == 1))
        delays = np.sort((complete["conversion_time"] - complete["ts"]).to_numpy())
        joined = joined.with_columns(trial=joined["click"] * np.searchsorted(delays, ages) / len(delays))
        rows = pl.concat([joined, test], how="diagonal_relaxed").with_columns(
            tag_0=pl.col("tags").list.get(0),
            tag_1=pl.col("tags").list.get(1),
            price_bin=(2 * pl.col("price").log(2)).round(),
        )
        features = tomllib.loads((directory / "postclick.toml").read_text())["features"]
        numbers, ids = ([name for name in features if features[name] == kind] for kind in ("number", "id"))
        numbers, ids = [name for name in numbers if name != "price"], [name for name in ids if name not in FIELDS]
        bins = ((pl.col(name).rank("min") * BINS // (len(rows) + 1)).fill_null(-1) for name in numbers)
        rows = rows.with_columns(own.name.suffix("_bin") for own in bins)
        market = cls(rows, len(joined), directory, numbers, ids)
        market.rows = rows.with_columns(pl.col(market.fields).rank("dense").cast(pl.Int64) - 1)
        return market

    @property
    def further_fields(self) -> list[str]:
        return [*self.ids, *(f"{name}_bin" for name in self.numbers)]

    @property
    def fields(self) -> list[str]:
        """All fields, as ids that count from 0."""
        return [*FIELDS, *self.further_fields]

    def labels(self, task: str) -> tuple[Floats, Floats]:
        """The successes and the trials of the training rows."""
        rows = self.rows[: self.trained]
        if task == "ctr":
            return rows["click"].to_numpy().astype(float), np.ones(self.trained)
        return rows["conversion"].to_numpy().astype(float), rows["trial"].to_numpy()

    def weighted(self, task: str) -> tuple[NDArray[np.intp], Floats, Floats]:
        """The rows that a task trains on, with their labels and weights."""
        successes, trials = self.labels(task)
        weights = np.maximum(successes, trials)
        kept = np.flatnonzero(weights)
        return kept, successes[kept], weights[kept]


def sigmoid(logits: Floats) -> Floats:
    return 1 / (1 + np.exp(-logits))


@numba.njit(fastmath=True)  # type: ignore[untyped-decorator]
def kalman_pass(ids: Any, days: Any, extra: Any, labels: Any, trials: Any, knobs: Any) -> Any:
    """One pass of a factorisation machine with a variance per weight. Returns each row's logit before its update."""
    weight_variance, vector_variance, growth, rank = knobs[0], knobs[1], knobs[2], 8
    np.random.seed(0)
    means = 0.1 * np.sqrt(vector_variance) * np.random.randn(ids.max() + 1, rank + 1)
    means[:, rank] = 0
    prior = np.array([vector_variance] * rank + [weight_variance])
    variances, seen = np.ones_like(means) * prior, np.zeros(len(means))
    dense, dense_variances = np.array([np.log(labels.sum() / (trials.sum() - labels.sum())), 0.0]), np.ones(2)
    logits, slopes, total = np.zeros(len(ids)), np.ones((ids.shape[1], rank + 1)), np.zeros(rank + 1)
    for row in range(len(ids)):
        if row < len(labels) and trials[row] + labels[row] == 0:
            continue
        total[:] = 0
        for one in ids[row]:
            total += means[one]
        logit, spread = dense[0] + dense[1] * extra[row] + total[rank], dense_variances[0]
        spread += dense_variances[1] * extra[row] ** 2
        for field, one in enumerate(ids[row]):
            regained, seen[one] = min(1.0, growth * (days[row] - seen[one])), days[row]
            for at in range(rank + 1):
                variances[one, at] += regained * (prior[at] - variances[one, at])
                if at < rank:
                    slopes[field, at] = total[at] - means[one, at]
                    logit += slopes[field, at] * means[one, at] / 2
                spread += variances[one, at] * slopes[field, at] ** 2
        logits[row] = logit
        if row >= len(labels):
            continue
        rate = 1 / (1 + np.exp(-logit))
        curvature = trials[row] * rate * (1 - rate)
        damping = 1 + curvature * spread
        step, shrink = (labels[row] - trials[row] * rate) / damping, curvature / damping
        for field, one in enumerate(ids[row]):
            for at in range(rank + 1):
                gain = variances[one, at] * slopes[field, at]
                means[one, at] += step * gain
                variances[one, at] -= shrink * gain * gain
        for at, slope in enumerate((1.0, extra[row])):
            gain = dense_variances[at] * slope
            dense[at] += step * gain
            dense_variances[at] -= shrink * gain * gain
    return logits


def factorisation_machine(market: Market, task: str, knobs: Knobs, ctr_knobs: Knobs) -> Floats:
    """CVR also reads the logit of CTR."""
    ids = market.rows.select(market.fields).to_numpy()
    ids = np.ascontiguousarray(ids + np.r_[0, np.cumsum(ids.max(axis=0) + 1)[:-1]])
    days = (market.rows["ts"] - market.rows["ts"][0]).to_numpy() / (24 * HOUR_MS)

    def logits(task: str, knobs: Knobs, extra: Floats) -> Floats:
        values = np.array([knobs["weight"] ** 2, knobs["vector"] ** 2, 1 / knobs["days"]])
        return np.asarray(kalman_pass(ids, days, extra, *market.labels(task), values))

    own = logits("ctr", ctr_knobs or knobs, np.zeros(len(ids)))
    if task == "cvr":
        own = logits("cvr", knobs, own - own.mean())
    return sigmoid(own[market.trained :])


@numba.njit  # type: ignore[untyped-decorator]
def past_counts(ids: Any, days: Any, events: Any, half_life: float) -> Any:
    """For each row, the decayed sums of `events` over the earlier rows of its id."""
    sums, seen = np.zeros((ids.max() + 1, events.shape[1])), np.zeros(ids.max() + 1)
    counts = np.zeros((len(ids), events.shape[1]), np.float32)
    for row, one in enumerate(ids):
        kept, seen[one] = 0.5 ** ((days[row] - seen[one]) / half_life), days[row]
        for at in range(events.shape[1]):
            counts[row, at] = sums[one, at] = kept * sums[one, at]
            sums[one, at] += events[row, at] if row < len(events) else 0
    return counts


def boosted_counters(market: Market, task: str, knobs: Knobs, _: Knobs) -> Floats:
    """LightGBM on the past of each id and of some pairs, fitted to the last million rows that the task has."""
    rows, (clicks, ones), (conversions, trials) = market.rows, market.labels("ctr"), market.labels("cvr")
    kept, labels, weights = (column[-1_000_000:] for column in market.weighted(task))
    wanted = np.r_[kept, np.arange(market.trained, len(rows))]
    days = (rows["ts"] - rows["ts"][0]).to_numpy() / (24 * HOUR_MS)
    events, columns = np.stack([ones, clicks, trials, conversions], axis=1), []
    pairs = [("user_id", "category"), ("segment", "category"), ("segment", "item_id"), ("segment", "brand")]
    for key in [(field,) for field in FIELDS[:-3]] + pairs:
        ids = rows.select(
            pl.sum_horizontal(pl.col(field) * 10 ** (7 * at) for at, field in enumerate(key)).rank("dense")
        )
        shown, clicked, tried, bought = past_counts(ids.to_numpy()[:, 0], days, events, knobs["days"])[wanted].T
        ctr, cvr = clicks.mean(), conversions.sum() / trials.sum()
        columns += [shown, (clicked + 3) / (shown + 3 / ctr), (bought + 3) / (tried + 3 / cvr)]
    plain = rows.select("price", "position", "page", "device", *market.numbers, *market.ids).cast(pl.Float32)
    table = np.column_stack([*columns, plain.to_numpy()[wanted]])
    categories = list(range(table.shape[1] - len(market.ids), table.shape[1])) if knobs["categories"] else []
    split = len(kept) * 9 // 10
    options: dict[str, Any] = {"max_bin": 63, "verbose": -1}
    fit = lightgbm.Dataset(
        table[:split], labels[:split], weight=weights[:split], params=options, categorical_feature=categories
    )
    check = fit.create_valid(table[split : len(kept)], labels[split:], weight=weights[split:])
    options |= {"objective": "binary", "num_leaves": knobs["leaves"], "min_sum_hessian_in_leaf": knobs["hessian"]}
    options |= {"learning_rate": 0.1, "feature_fraction": 0.5, "deterministic": True}
    stop = lightgbm.early_stopping(20, verbose=False)
    model = lightgbm.train(options, fit, 1000, valid_sets=[check], callbacks=[stop])
    return np.asarray(model.predict(table[len(kept) :]))


def vowpal_wabbit(market: Market, task: str, knobs: Knobs, _: Knobs) -> Floats:
    """Its logistic regression, with or without the crosses of the user's fields and the item's."""
    train, test, model, scores = (market.directory / f"{task}.{part}" for part in ("train", "test", "model", "scores"))
    if not train.exists():
        spaces = {"u": USER_FIELDS[:1], "s": USER_FIELDS[1:], "i": ITEM_FIELDS[:1], "c": ITEM_FIELDS[1:3]}
        spaces |= {"t": ITEM_FIELDS[3:], "p": FIELDS[-2:], "x": tuple(market.further_fields)}
        template = " ".join(f"|{space} " + " ".join(f"{field}={{}}" for field in own) for space, own in spaces.items())
        lines = market.rows.select(line=pl.format(template, *market.fields))
        kept, labels, weights = market.weighted(task)
        labelled = lines[kept].with_columns(label=pl.Series(2 * labels - 1), weight=pl.Series(weights))
        for path, text in (
            (train, labelled.select(pl.format("{} {} {}", "label", "weight", "line"))),
            (test, lines[market.trained :]),
        ):
            text.write_csv(path, include_header=False, quote_style="never")
    vw = [sys.executable, "-m", "vowpalwabbit", "--quiet"]
    learning = ["--loss_function", "logistic", "-b", "24", "-l", str(knobs["rate"]), *knobs["crosses"].split()]
    subprocess.run([*vw, "-d", train, "-f", model, *learning], check=True)
    subprocess.run([*vw, "-d", test, "-i", model, "-t", "-p", scores], check=True)
    return sigmoid(np.loadtxt(scores))


@dataclass
class Peer:
    """`predict` takes a market, a task, the task's knobs, and for CVR those of CTR. A knob's choices are in order."""

    predict: Callable[[Market, str, Knobs, Knobs], Floats]
    choices: Mapping[str, tuple[Any, ...]]

    def tune(self, loss: Callable[[Knobs], float]) -> Knobs:
        """Starts at each knob's middle value, and moves one knob by one value for as long as that helps."""
        places = tuple(len(values) // 2 for values in self.choices.values())
        losses: dict[tuple[int, ...], float] = {}

        def knobs(places: tuple[int, ...]) -> Knobs:
            return {name: values[at] for (name, values), at in zip(self.choices.items(), places, strict=True)}

        def nearby() -> Iterator[tuple[int, ...]]:
            yield places
            for (knob, values), step in itertools.product(enumerate(self.choices.values()), (-1, 1)):
                if 0 <= places[knob] + step < len(values):
                    yield (*places[:knob], places[knob] + step, *places[knob + 1 :])

        while untried := next((other for other in nearby() if other not in losses), None):
            losses[untried] = loss(knobs(untried))
            places = min(losses, key=losses.__getitem__)
        return knobs(places)


PEERS = {
    "LightGBM on counters": Peer(
        boosted_counters, {"leaves": (4, 12, 40), "hessian": (20,), "days": (7.0, 100.0), "categories": (False, True)}
    ),
    "Vowpal Wabbit": Peer(
        vowpal_wabbit, {"rate": (0.05, 0.1, 0.2, 0.4, 0.8), "crosses": ("", "-q sc", "-q sc -q si -q uc -q sp")}
    ),
    "Kalman factorisation machine": Peer(
        factorisation_machine,
        {
            "weight": (0.15, 0.22, 0.33, 0.5, 0.7),
            "vector": (0.0, 0.06, 0.1, 0.15, 0.21, 0.3),
            "days": (15, 50, 200, 1000),
        },
    ),
}
