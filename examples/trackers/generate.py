"""Writes the same made-up visits as each tracker would send them.

usage: generate.py DIRECTORY [PAGES]
"""

import json
import random
import sys
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

START_MS = 1_735_689_600_000
CATEGORIES = ["coats", "shoes", "bags", "hats"]

Event = dict[str, Any]
# Each event with the name of its file and its time.
Events = Iterator[tuple[str, int, Event]]


@dataclass
class Item:
    sku: str
    category: str
    price: float
    position: int
    clicked_at: int | None
    bought_at: int | None


@dataclass
class Page:
    id: str
    time: int
    user: str
    device: str
    items: list[Item]

    def clicks(self) -> Iterator[tuple[int, Item]]:
        return ((item.clicked_at, item) for item in self.items if item.clicked_at)

    def orders(self) -> Iterator[tuple[int, Item]]:
        return ((item.bought_at, item) for item in self.items if item.bought_at)


rng = random.Random()


def new_id() -> str:
    return str(uuid.UUID(int=rng.getrandbits(128), version=4))


def iso(ms: int) -> str:
    return datetime.fromtimestamp(ms / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def pages(count: int) -> list[Page]:
    users, found = [new_id()[:13] for _ in range(count // 3)], []
    for at in range(count):
        time, items = START_MS + 90_000 * at + rng.randrange(30_000), []
        for position, number in enumerate(rng.sample(range(60), 3), 1):
            clicked_at = time + rng.randrange(2000, 25_000) if rng.random() < 0.15 + 0.1 * (number % 4) else None
            bought_at = clicked_at + rng.randrange(8000, 30_000) if clicked_at and rng.random() < 0.45 else None
            items.append(Item(f"SKU-{number}", CATEGORIES[number % 4], 9.5 + number, position, clicked_at, bought_at))
        found.append(Page(new_id(), time, rng.choice(users), rng.choice(["mobile", "desktop"]), items))
    return found


def segment(page: Page) -> Events:
    def call(time: int, kind: str, **fields: Any) -> tuple[str, int, Event]:
        times = {"timestamp": iso(time), "sentAt": iso(time + 200), "receivedAt": iso(time + 300)}
        common = {"messageId": new_id(), "anonymousId": page.user, "context": {"device": {"type": page.device}}}
        return "events", time, {"type": kind, **fields, **common, **times}

    def product(item: Item) -> Event:
        return {"product_id": item.sku, "category": item.category, "price": item.price}

    yield call(page.time - 500, "page", name="Home")
    products = [{**product(item), "position": item.position} for item in page.items]
    yield call(page.time, "track", event="Product List Viewed", properties={"list_id": "home", "products": products})
    for time, item in page.clicks():
        yield call(time, "track", event="Product Clicked", properties={**product(item), "position": item.position})
        yield call(time + 400, "track", event="Product Viewed", properties=product(item))
    for time, item in page.orders():
        order = {"order_id": new_id(), "total": item.price, "products": [{**product(item), "quantity": 1}]}
        yield call(time - 4000, "track", event="Checkout Started", properties=order)
        yield call(time, "track", event="Order Completed", properties=order)


def ga4(page: Page) -> Events:
    def row(time: int, name: str, items: list[Item]) -> tuple[str, int, Event]:
        params = [
            {"key": "ga_session_id", "value": {"string_value": None, "int_value": page.time // 1000}},
            {"key": "page_title", "value": {"string_value": f"Top {page.items[0].category}", "int_value": None}},
        ]
        listed = [
            {"item_id": it.sku, "item_category": it.category, "price": it.price, "item_list_index": str(it.position)}
            for it in items
        ]
        times = {"event_date": iso(time)[:10].replace("-", ""), "event_timestamp": 1000 * time}
        user = {"user_pseudo_id": page.user, "device": {"category": page.device}}
        return "events", time, {**times, "event_name": name, "event_params": params, **user, "items": listed}

    yield row(page.time - 500, "page_view", [])
    yield row(page.time, "view_item_list", page.items)
    for time, item in page.clicks():
        yield row(time, "select_item", [item])
        yield row(time + 400, "view_item", [item])
    for time, item in page.orders():
        yield row(time - 4000, "begin_checkout", [item])
        yield row(time, "purchase", [item])


def snowplow(page: Page) -> Events:
    def row(time: int, action: str, items: list[Item]) -> tuple[str, int, Event]:
        event = {
            "event_id": new_id(),
            "event": "unstruct",
            "event_name": "snowplow_ecommerce_action",
            "collector_tstamp": iso(time + 300),
            "derived_tstamp": iso(time),
            "domain_userid": page.user,
            "dvce_type": page.device,
            "contexts_com_snowplowanalytics_snowplow_web_page_1": [
                {"id": new_id() if action == "transaction" else page.id}
            ],
            "unstruct_event_com_snowplowanalytics_snowplow_ecommerce_snowplow_ecommerce_action_1": {"type": action},
            "contexts_com_snowplowanalytics_snowplow_ecommerce_product_1": [
                {"id": item.sku, "category": item.category, "price": item.price, "currency": "EUR"} for item in items
            ],
        }
        return "events", time, event

    yield row(page.time, "list_view", page.items)
    yield from (row(time, "list_click", [item]) for time, item in page.clicks())
    yield from (row(time, "transaction", [item]) for time, item in page.orders())


def algolia(page: Page) -> Events:
    def event(time: int, kind: str, name: str, items: list[Item], **fields: Any) -> tuple[str, int, Event]:
        common = {"index": "products", "userToken": page.user, "timestamp": time}
        ids = [item.sku for item in items]
        return "events", time, {"eventType": kind, "eventName": name, **common, "objectIDs": ids, **fields}

    query = page.id.replace("-", "")
    yield event(page.time, "view", "Hits Viewed", page.items)
    for time, item in page.clicks():
        yield event(time, "click", "Hit Clicked", [item], queryID=query, positions=[item.position])
        if item.bought_at or item.position == 2:
            yield event(time + 3000, "conversion", "Added To Cart", [item], eventSubtype="addToCart", queryID=query)
    for time, item in page.orders():
        lines = [{"queryID": query, "price": item.price, "quantity": 1}]
        yield event(time, "conversion", "Purchased", [item], eventSubtype="purchase", objectData=lines, currency="EUR")


def ubi(page: Page) -> Events:
    def event(time: int, action: str, item: Item) -> tuple[str, int, Event]:
        target = {"object": {"object_id": item.sku, "object_id_field": "sku"}, "position": {"ordinal": item.position}}
        return "ubi_events", time, {"action_name": action, **ids, "timestamp": iso(time), "event_attributes": target}

    ids = {"query_id": page.id, "client_id": page.user}
    query = {"user_query": page.items[0].category, "query_attributes": {"device": page.device}}
    hits = {"query_response_id": new_id(), "query_response_hit_ids": [item.sku for item in page.items]}
    yield "ubi_queries", page.time, {**ids, **query, **hits, "timestamp": iso(page.time)}
    yield event(page.time + 900, "hover", page.items[0])
    yield from (event(time, "click", item) for time, item in page.clicks())
    yield from (event(time, "purchase", item) for time, item in page.orders())


def metarank(page: Page) -> Events:
    def event(time: int, kind: str, **fields: Any) -> tuple[str, int, Event]:
        return "events", time, {"event": kind, "id": new_id(), "timestamp": str(time), **fields}

    visitor = {"user": page.user, "session": page.id[:8]}
    first = page.items[0]
    yield event(page.time - 800, "item", item=first.sku, fields=[{"name": "price", "value": first.price}])
    items = [{"id": item.sku, "fields": [{"name": "category", "value": item.category}]} for item in page.items]
    fields = [{"name": "device", "value": page.device}]
    yield event(page.time, "ranking", id=page.id, **visitor, fields=fields, items=items)
    for kind, feedback in (("click", page.clicks()), ("purchase", page.orders())):
        for time, item in feedback:
            yield event(time, "interaction", type=kind, ranking=page.id, **visitor, item=item.sku)


def debezium(page: Page) -> Events:
    def change(time: int, op: str, before: Event | None, after: Event | None) -> tuple[str, int, Event]:
        source = {"connector": "postgresql", "ts_ms": time + 20, "db": "shop", "table": "orders"}
        return "orders", time, {"before": before, "after": after, "source": source, "op": op, "ts_ms": time + 700}

    for item in page.items:
        shown = {"user_id": page.user, "sku": item.sku, "device": page.device, "category": item.category}
        yield "impressions", page.time, {"ts": page.time, "request_id": page.id, **shown}
    for time, item in page.clicks():
        yield "clicks", time, {"ts": time, "request_id": page.id, "sku": item.sku}
    for time, item in page.orders():
        row = {"id": time % 100_000, "user_id": page.user, "sku": item.sku, "status": "new", "created_at": 1000 * time}
        shipped = {**row, "status": "shipped"}
        yield change(time, "c", None, row)
        yield change(time + 600_000, "u", row, shipped)
        if item.position == 1:
            yield change(time + 900_000, "d", shipped, None)


TRACKERS: list[Callable[[Page], Events]] = [segment, ga4, snowplow, algolia, ubi, metarank, debezium]


def main(directory: Path, count: int) -> None:
    for tracker in TRACKERS:
        rng.seed(1)
        events = sorted((event for page in pages(count) for event in tracker(page)), key=lambda event: event[1])
        (directory / tracker.__name__).mkdir(parents=True, exist_ok=True)
        for file in {name for name, _, _ in events}:
            lines = (json.dumps(event, separators=(",", ":")) + "\n" for name, _, event in events if name == file)
            (directory / tracker.__name__ / f"{file}.jsonl").write_text("".join(lines))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 30)
