"""How often the gate holds back a checkpoint of three real logs, which are replayed period by period."""

import re
import shutil
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from harness import ROOT, STREAMS, Argument, config, postclick, table
from quality import public

HOUR_MS = 3_600_000
NEWS = """
edition = 3
joined.time = "ts"
[features]
user_id = "id"
article = "id"
device_type = "id"
past = { kind = "counters", of = ["article"], half_life = "2h" }
"""


def millis(year: int, month: int, day: int) -> int:
    return int(1000 * datetime(year, month, day, tzinfo=UTC).timestamp())


def replayed(work: Path, name: str, logs: list[Argument], cuts: range) -> list[str]:
    """A row of the table. Checkpoints from before the first step are left out."""
    shutil.rmtree(work / "model", ignore_errors=True)
    summaries = [postclick("replay", *logs, "--checkpoint", work / "model", "--until", cut).summary for cut in cuts]
    trained = [summary for summary in summaries if summary["steps"]]
    held = [summary["reasons"] for summary in trained if summary["verdict"] == "unhealthy"]
    reasons = Counter(re.sub(r" is [0-9].*", "", reasons[0]) for reasons in held)
    censored = trained[-1]["exposures"]["censored"] / trained[-1]["exposures"]["read"]
    named = "; ".join(f"{reason} ({count})" for reason, count in reasons.most_common())
    return [name, f"{cuts.step // HOUR_MS} h", f"{len(held)} of {len(trained)}", f"{censored:.2%}", named]


def gate(work: Path) -> None:
    ads = public("ipinyou")
    bids: list[Argument] = ["--config", ROOT / "examples/ipinyou.toml", "--conversions", ads / "conv.*"]
    bids += ["--exposures", ads / "clk.*", "--clicks", ads / "clk.*"]
    rows = [replayed(work, "iPinYou", bids, range(millis(2013, 6, 6) + HOUR_MS, millis(2013, 6, 13), HOUR_MS))]

    pages = pl.read_parquet(public("ebnerd") / "behaviors.parquet")
    click = pl.col("article_ids_clicked").list.contains(pl.col("article"))
    news = pages.with_columns(article="article_ids_inview").explode("article")
    news = news.select(
        "user_id",
        "article",
        "device_type",
        ts=pl.col("impression_time").dt.epoch("ms"),
        click=click.cast(pl.Int8),
        conversion=(click & (pl.col("next_read_time") > 60).fill_null(False)).cast(pl.Int8),
    )
    news.write_parquet(work / "news.parquet")
    (work / "postclick.toml").write_text(NEWS)
    first, last = news["ts"].min(), news["ts"].max()
    for hours in (12, 2):
        cuts = range(first + hours * HOUR_MS, last + hours * HOUR_MS, hours * HOUR_MS)
        rows.append(replayed(work, "EB-NeRD", [*config(work), "--joined", work / "news.parquet"], cuts))

    videos = public("kuairand")
    feed = [*config(videos), "--set", "edition=3"]
    feed += [part for name in STREAMS for part in (f"--{name}", videos / f"{name}.jsonl.gz")]
    rows.append(replayed(work, "KuaiRand", feed, range(millis(2022, 4, 9), millis(2022, 5, 6), 12 * HOUR_MS)))
    table(["Log", "A checkpoint every", "Held back", "Censored", "First reasons"], rows)
