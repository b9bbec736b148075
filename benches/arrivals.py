"""How far CVR strays from the truth, hour by hour, while traffic changes and conversions are late."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from harness import STREAMS, logs, postclick, table

START_MS, HOUR_MS = 1_700_006_400_000, 3_600_000
HOURS, SALE = 96, range(60, 66)
PER_HOUR = 20_000

SETTINGS = """
edition = 3
exposure = { time = "ts" }
click = { time = "ts", key = ["id"] }
conversion = { time = "ts", key = ["id"] }
join = { window = "10m", attribution = "1d" }
features = { user = "id", item = "id" }
"""

Floats: TypeAlias = NDArray[np.float64]

DELAYS: dict[str, Callable[[np.random.Generator, int], Floats]] = {
    "power law, median 3 h": lambda rng, count: 23 * rng.random(count) ** 3,
    "log-normal, median 1 h": lambda rng, count: rng.lognormal(0, 1.5, count),
    "exponential, mean 4 h": lambda rng, count: rng.exponential(4, count),
}
"""Each draws delays in hours."""

PERIODS = {
    "Hours 1-3": range(1, 4),
    "Hours 4-11": range(4, 12),
    "Hours 12-24": range(12, 25),
    "Nights and days": range(25, SALE.start + 1),
    "A sale, and after": range(SALE.start + 1, HOURS + 1),
}


def traffic(hour: int) -> int:
    """Nights have a twentieth of the day's traffic, and the sale five times it."""
    return PER_HOUR * 5 if hour in SALE else PER_HOUR // 20 if hour % 24 >= 16 else PER_HOUR


def rates(rows: pl.DataFrame) -> tuple[Floats, Floats]:
    user, item = rows["user"].to_numpy(), rows["item"].to_numpy()
    return 1 / (1 + np.exp(1.8 - 0.8 * np.sin(user))), 1 / (1 + np.exp(1.8 - np.cos(item)))


def write_shop(shop: Path, delays: Callable[[np.random.Generator, int], Floats]) -> float:
    """Writes each hour's logs, the later conversions, and rows to score. Returns the true mean CVR of those rows."""
    rng = np.random.default_rng(0)
    hours = np.sort(np.concatenate([hour + rng.random(traffic(hour)) for hour in range(HOURS)]))
    count = len(hours)
    rows = pl.DataFrame({"id": np.arange(count), "ts": START_MS + (hours * HOUR_MS).astype(np.int64)})
    rows = rows.with_columns(user=rng.integers(0, 500, count), item=rng.integers(0, 200, count))
    (ctr, cvr), delay = rates(rows), delays(rng, count)
    clicked = rng.random(count) < ctr
    converted = clicked & (rng.random(count) < cvr) & (delay < 23.9)
    later = rows.select("id", ts=pl.col("ts") + 3000 + pl.Series((delay * HOUR_MS).astype(np.int64)))
    streams = rows, rows.select("id", pl.col("ts") + 2000).filter(clicked), later.filter(converted)
    for name, events in zip(STREAMS, streams, strict=True):
        for hour in range(HOURS + 1):
            (shop / str(hour)).mkdir(exist_ok=True)
            own = events.filter(((pl.col("ts") - START_MS) // HOUR_MS).clip(0, HOURS) == hour)
            own.write_ndjson(shop / str(hour) / f"{name}.jsonl")
            (shop / str(hour) / "postclick.toml").write_text(SETTINGS)
    rows[:4000].write_ndjson(shop / "probe.jsonl")
    return float(cvr[:4000].mean() * np.mean(delay < 23.9))


def arrivals(shop: Path) -> None:
    """Replays an hour at a time. The last column is after the remaining conversions, with `--flush`."""
    rows = []
    for name, delays in DELAYS.items():
        truth = write_shop(shop, delays)
        errors = [0.0]
        for hour in range(HOURS + 1):
            flags = ["--flush"] if hour == HOURS else []
            postclick("replay", *logs(shop / str(hour)), "--checkpoint", shop / "model", *flags)
            scores = postclick("predict", "--checkpoint", shop / "model", shop / "probe.jsonl").rows
            errors.append(float(np.mean([score["cvr"] for score in scores])) / truth - 1)
        shutil.rmtree(shop / "model")
        worst = (max((errors[hour] for hour in hours), key=abs) for hours in PERIODS.values())
        rows.append([name, *(f"{error:+.0%}" for error in (*worst, errors[-1]))])
    table(["Delays", *PERIODS, "After the last order"], rows)
