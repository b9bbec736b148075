"""The result of a backtest as the columns of a table."""

from collections.abc import Iterator
from datetime import datetime, timezone
from typing import Any

TASKS = ("ctr", "cvr", "ctcvr")
EARNINGS = ("clicks", "conversions", "value")


def _figures(period: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    row |= {key: datetime.fromtimestamp(period[key] / 1000, timezone.utc) for key in ("from", "until")}
    row |= {key: period[key] for key in ("incomplete", "rows", "clicks", "conversions")}
    row |= {f"{task}_{key}": period[task][key] for task in TASKS for key in ("auc", "logloss", "mean", "observed")}
    row["dr_logloss"] = period["debiased"]["dr_logloss"]
    if less := period.get("difference"):
        intervals = {f"{task}_logloss": less[task]["logloss"] for task in TASKS} | {"dr_logloss": less["dr_logloss"]}
        for key, interval in intervals.items():
            row[f"{key}_change_low"], row[f"{key}_change_high"] = interval or (None, None)
    return row


def _rankings(period: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The logged order and then each ranking, or one row with nothing if none was asked for."""
    if "rankings" not in period:
        yield {}
        return
    logged = period["logged"]
    yield {"by": "logged", "ndcg": logged["ndcg"]} | {f"{name}_per_request": logged[name] for name in EARNINGS}
    for ranking in period["rankings"]:
        row = {"by": ranking["by"], "ndcg": ranking["ndcg"]}
        for name in (name for name in EARNINGS if ranking[name]):
            row[f"{name}_per_request"] = ranking[name]["estimate"]
            row[f"{name}_lift_low"], row[f"{name}_lift_high"] = ranking[name]["lift"] or (None, None)
        yield row


def columns(result: dict[str, Any]) -> dict[str, list[Any]]:
    rows = [
        {"settings": number, "overall": period is variant["overall"]} | _figures(period) | ranking
        for number, variant in enumerate([result, *result["against"]])
        for period in [*variant["periods"], variant["overall"]]
        for ranking in _rankings(period)
    ]
    return {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
