"""The join of a simulated shop in DuckDB and in Polars, from the same files to the same rows.

Both lean on what postclick cannot assume: that each key is shown once, and that no clock is behind.
"""

from pathlib import Path

import duckdb
import polars

from harness import STREAMS

WINDOW_MS, ATTRIBUTION_MS = 60_000, 1_800_000
KEY = ["request_id", "item_id"]


def with_duckdb(shop: Path, output: Path) -> None:
    exposures, clicks, conversions = (f"read_ndjson('{shop}/{name}.jsonl')" for name in STREAMS)
    duckdb.connect().execute(f"""
        SET enable_progress_bar = false;
        COPY (
            WITH clicks AS (SELECT request_id, item_id, min(ts) AS ts FROM {clicks} GROUP BY ALL),
                 conversions AS (SELECT request_id, item_id, min(ts) AS ts FROM {conversions} GROUP BY ALL)
            SELECT e.*, (c.ts IS NOT NULL)::INT AS click, (v.ts IS NOT NULL)::INT AS conversion,
                   c.ts AS click_time, v.ts AS conversion_time
            FROM {exposures} e
            LEFT JOIN clicks c ON (c.request_id = e.request_id AND c.item_id = e.item_id
                                   AND c.ts - e.ts BETWEEN 0 AND {WINDOW_MS})
            LEFT JOIN conversions v ON (v.request_id = e.request_id AND v.item_id = e.item_id
                                        AND v.ts - c.ts BETWEEN 0 AND {ATTRIBUTION_MS})
        ) TO '{output}' (FORMAT json)
    """)


def with_polars(shop: Path, output: Path) -> None:
    rows, clicks, conversions = (polars.scan_ndjson(shop / f"{name}.jsonl") for name in STREAMS)
    steps = (clicks, "click", "ts", WINDOW_MS), (conversions, "conversion", "click_time", ATTRIBUTION_MS)
    for events, label, since, reach in steps:
        time = polars.col(f"{label}_time")
        first = events.group_by(KEY).agg(polars.col("ts").min().alias(f"{label}_time"))
        counts = (time - polars.col(since)).is_between(0, reach).fill_null(False)
        labels = polars.when(counts).then(time), counts.cast(polars.Int8).alias(label)
        rows = rows.join(first, on=KEY, how="left").with_columns(*labels)
    rows.sink_ndjson(output, maintain_order=False)


def check_same(one: Path, other: Path) -> None:
    first, second = (polars.read_ndjson(path, infer_schema_length=None).sort("request_id") for path in (one, other))
    if not first.equals(second.select(first.columns)):
        raise RuntimeError(f"{one} and {other} differ")
