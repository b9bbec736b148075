"""From a DataFrame to a decision: should a marketplace rank by orders, or by revenue?

Run it with `python examples/decision.py`. It makes up a week of logs; read your own in their place.
"""

import numpy as np
import pandas as pd

import postclick

SETTINGS = {
    "edition": 3,
    "joined": {"time": "time", "value": "amount"},
    "features": {
        "item": "id",
        "price": "number",
        "slot": {"kind": "id", "confounder": True},
        "hour": {"kind": "id", "expr": "hour(time)"},
    },
}


def logged_pages(pages: int = 60_000, slots: int = 5, items: int = 200) -> pd.DataFrame:
    """A row for each item that was shown. Dear items sell less often."""
    rng = np.random.default_rng(0)
    appeal, price = rng.normal(0, 0.5, items), np.exp(rng.normal(3, 0.8, items)).round(2)
    page, slot = np.divmod(np.arange(pages * slots), slots)
    item = rng.integers(items, size=len(page))
    click = rng.random(len(page)) < 0.25 * np.exp(appeal[item]).clip(max=3) / (1 + slot)
    conversion = click & (rng.random(len(page)) < 0.2 * (price[item] / 20) ** -0.4)
    time = pd.Timestamp("2025-06-02", tz="UTC") + pd.to_timedelta(page * 7 * 86_400 // pages, unit="s")
    columns = {"time": time, "page": page, "slot": slot, "item": item, "price": price[item]}
    return pd.DataFrame(columns | {"click": click, "conversion": conversion, "amount": price[item] * conversion})


def main() -> None:
    rows = logged_pages()
    days = postclick.backtest(SETTINGS, rows, request="page", position="slot", rank=["ctcvr", "ctcvr * value"])
    week = days[days.overall].set_index("by")
    print(week[["conversions_per_request", "value_per_request", "value_lift_low", "value_lift_high"]].round(3))

    best = week.value_per_request.idxmax()
    print(f"Rank by {best}." if week.value_lift_low[best] > 0 else "Keep the old order.")
    model = postclick.replay(SETTINGS, rows)
    print(model.predict(rows.head(3)))


if __name__ == "__main__":
    main()
