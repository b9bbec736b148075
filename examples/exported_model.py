"""Scores rows with what `postclick export` wrote, without postclick: `Model(directory).predict(rows)`.

docs/export.md has the rules of the encoding. A test holds the outputs to those of `predict`, within 1e-5.
Spellings that only exported tables have, like "1,234.5" or "[1 2]", raise an exception.
"""

import ast
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import pyarrow.parquet

Json = dict[str, Any]
# Ids with their weights.
Items = list[tuple[Any, float]]


def either_side(place: float) -> Items:
    """The whole numbers around a place. The nearer one weighs more."""
    both = [(math.floor(place), 1 - place % 1), (math.floor(place) + 1, place % 1)]
    return [(at, weight) for at, weight in both if weight]


class Model:
    def __init__(self, directory: Path, lookups: dict[tuple[str, str], Json] | None = None) -> None:
        self.manifest = json.loads(Path(directory, "manifest.json").read_text())
        self.session = onnxruntime.InferenceSession(Path(directory, "towers.onnx"))
        rows = pyarrow.parquet.read_table(Path(directory, "embeddings.parquet")).to_pylist()
        self.embeddings = {(row["table"], row["feature"], row["id"]): np.float32(row["embedding"]) for row in rows}
        self.lookups = {key: row for key, row in (lookups or {}).items() if key[0].startswith("tables.")}
        if "tables" in self.manifest or "counters" in self.manifest:
            rows = pyarrow.parquet.read_table(Path(directory, "lookups.parquet")).to_pylist()
            self.lookups |= {(row["source"], row["key"]): json.loads(row["row"]) for row in rows}
        names = self.manifest.get("companions", [])
        self.companions = {name: Model(Path(directory, name), self.lookups) for name in names}

    def spell(self, value: Any) -> str:
        text = format(Decimal(str(value + 0)), "f") if isinstance(value, float) else str(value)
        text = unicodedata.normalize("NFC", text.strip())
        missing = value is None or value != value or text in self.manifest["null"]
        text = text.lower() if text in ("True", "TRUE", "False", "FALSE") else text
        return "" if missing else re.sub(r"^(-?[0-9]+)\.0+$", r"\1", text)

    def child(self, value: Any, key: str) -> Any:
        """One step of a dotted path: a member, an entry of a list of keys and values, or an item."""
        if not isinstance(value, list):
            return value.get(key) if isinstance(value, dict) else None
        entries = {str(e.get("key", e.get("name"))): e["value"] for e in value if isinstance(e, dict) and "value" in e}
        found: Any = entries.get(key) if entries else dict(enumerate(value)).get(int(key) if key.isdigit() else -1)
        typed = entries and isinstance(found, dict)
        return next((v for k, v in found.items() if v is not None and k.endswith("alue")), None) if typed else found

    def knots(self, number: float, scale: Json) -> Items:
        x = number - scale.get("origin", 0)
        place = math.copysign(scale["knots_per_octave"] * math.log2(1 + abs(x) / scale["smallest"]), x)
        return either_side(place)

    def rank(self, number: float, scale: Json) -> float:
        return float(np.interp(number, *([knot[key] for knot in scale["knots"]] for key in ("value", "rank"))))

    def quantile_knots(self, number: float, scale: Json) -> Items:
        values = [knot["value"] for knot in scale["knots"]]
        if not values:
            return []
        place, stage = float(np.interp(number, values, range(len(values)))), 4 * self.rank(number, scale)
        knots = [(scale["knots"][at]["id"], weight) for at, weight in either_side(place)]
        return [(item, weight / 2) for item, weight in knots + [(f"r{at}", w) for at, w in either_side(stage)]]

    def items(self, feature: Json, value: Any) -> Items:
        """The ids of a value, with their weights."""
        if feature["kind"] == "id" or self.spell(value) == "":
            return [(value, 1)]
        if feature["kind"] == "number":
            scale = feature.get("scale", self.manifest["numbers"])
            return (self.quantile_knots if "knots" in scale else self.knots)(float(value), scale)
        if isinstance(value, str) and value.strip().startswith(("[", "{")):
            value = ast.literal_eval(value.strip())
        if isinstance(value, dict):
            plain = self.manifest["plain_weight"]
            return [
                (key, w if abs(w) <= plain else math.copysign(plain * (1 + math.log(abs(w) / plain)), w))
                for key, w in value.items()
            ]
        items = value if isinstance(value, list) else str(value).split(feature["separator"])
        if feature["kind"] == "vector" and items:
            length = math.hypot(*map(float, items))
            knots = [(f"length {knot}", weight) for knot, weight in self.knots(length, self.manifest["numbers"])]
            direction = np.float64(items) / length if length else []
            if length and "scale" in feature:
                direction -= feature["scale"]["mean"]
                direction /= max(feature["scale"]["spread"], np.linalg.norm(direction) / 3)
            return knots + [(index, x) for index, x in enumerate(direction) if x]
        return [(item, 1) for item in items]

    def combination(self, values: Iterable[Any]) -> str:
        ids = [re.sub(r"[|\\]", r"\\\g<0>", self.spell(value)) for value in values]
        return "|".join(ids) if all(ids) else ""

    def value(self, row: Json, field: str, table: str | None = None) -> Any:
        if table:
            key = self.combination(self.value(row, name) for name in self.manifest["tables"][table]["key"])
            return self.lookups.get((f"tables.{table}", key), {}).get(field)
        for key in [field] if field in row else field.split("."):
            row = self.child(row, key)
        return row

    def input_value(self, row: Json, one: Json) -> Any:
        if "computed" not in one:
            return self.value(row, one["field"], one.get("table"))
        if one["computed"] not in row.get("computed", {}):
            raise ValueError(f"give {one['expr'] or 'the list of words'} as row['computed'][{one['computed']!r}]")
        return row["computed"][one["computed"]]

    def weighted_ids(self, feature: Json, row: Json) -> Items:
        inputs = feature.get("inputs", [feature])
        values = [self.input_value(row, one) for one in inputs]
        if feature["kind"] == "cross":
            lists = [{"kind": "ids", "separator": one["separator"] or "\0"} for one in inputs]
            found = itertools.product(*map(self.items, lists, values))
            items = [(self.combination(i for i, _ in ids), math.prod(w for _, w in ids)) for ids in found]
        elif feature["kind"] == "counters" and self.combination(values):
            counters, unseen = self.manifest["counters"], {"ctr": 1, "cvr": 1}
            numbers = self.lookups.get((f"features.{feature['name']}", self.combination(values)), unseen)
            knots = {name: self.knots(numbers.get(name, 0), scale) for name, scale in counters["scales"].items()}
            items = [(f"{name} {knot}", counters["weight"] * w) for name in knots for knot, w in knots[name]]
        else:
            items = [] if feature["kind"] == "counters" else self.items(feature, values[0])
        items = [(self.spell(item), weight) for item, weight in items if self.spell(item)]
        is_mean = feature["kind"] in ("ids", "cross", "text") and self.manifest.get("pooling") == "mean"
        total = max(1, sum(abs(weight) for _, weight in items)) if is_mean else 1
        return [(item, weight / total) for item, weight in items]

    def attend(self, items: Items, candidate: str, table: int, name: str, unknown: np.ndarray) -> np.ndarray:
        ids = [candidate, *dict(items)]
        vectors = np.stack([self.embeddings.get((table, name, item), unknown)[: len(unknown)] for item in ids])
        units = vectors / np.sqrt((vectors**2).sum(axis=1, keepdims=True) + 1e-4)
        weights = [sum(abs(w) for other, w in items if other == item) for item in dict(items)]
        shares = weights * np.exp(4 * units[1:] @ units[0])
        return shares @ vectors[1:] / max(shares.sum(), 1e-38)

    def pooled_ids(self, row: Json) -> Iterator[tuple[Json, Items, tuple[Items, str] | None]]:
        """For each feature: its weighted ids, and if it attends to a candidate, its own ids and that candidate."""
        ids = {feature["name"]: self.weighted_ids(feature, row) for feature in self.manifest["features"]}
        for feature in self.manifest["features"]:
            items, history = ids[feature["name"]], None
            if "attend" in feature and items:
                history = items, next(iter(dict(ids[feature["attend"]])), "")
                items = [*items, (f" {min(3, sum(item == history[1] for item, _ in items))}", 1)]
            yield feature, items or [("", 1)], history

    def records(self, row: Json) -> np.ndarray:
        layout, pooled = self.manifest["record"], []
        unknown = np.zeros(layout["width"], np.float32)
        for feature, items, history in self.pooled_ids(row):
            records = np.stack([self.embeddings.get((0, feature["name"], item), unknown) for item, _ in items])
            weights = np.float32([weight for _, weight in items])
            record = weights @ records
            record[layout["known"]] = abs(weights) @ records[:, layout["known"]] / max(1, abs(weights).sum())
            if history:
                record[: layout["dim"]] += self.attend(*history, 0, feature["attend"], unknown[: layout["dim"]])
            pooled.append(record)
        return np.concatenate(pooled)

    def numbers(self, row: Json) -> np.ndarray:
        inputs: list[float] = []
        for feature in (feature for feature in self.manifest["features"] if feature["kind"] == "number"):
            source, scale = feature.get("inputs", [feature])[0], feature["scale"]
            value = self.input_value(row, source)
            if self.spell(value) == "" or not scale["knots"]:
                inputs += [0, 0]
                continue
            logarithm = math.copysign(math.log1p(abs(float(value)) / scale["unit"]), float(value))
            inputs.append((self.rank(float(value), scale) - 0.5) * math.sqrt(12))
            inputs.append(np.clip((logarithm - scale["centre"]) / scale["spread"], -5, 5))
        return np.float32(inputs)

    def encode(self, row: Json, table: int, width: int) -> np.ndarray:
        """An input of format 1 or 2."""
        vector = np.zeros(width, np.float32)
        for at, (feature, items, history) in enumerate(self.pooled_ids(row)):
            if table == 255:
                unknown, columns = 0, vector[24 * at :][:24]
            else:
                unknown = self.embeddings.get((table, feature["name"], ""), 0)
                columns = vector[feature["offset"] :][: feature["dim"]]
            if history and table != 255:
                name = feature["attend"]
                columns += self.attend(*history, table, name, self.embeddings[table, name, ""])
            for item, weight in items:
                columns += weight * self.embeddings.get((table, feature["name"], item), unknown)
        return vector

    def input(self, one: Json, row: Json) -> np.ndarray:
        if self.manifest["format"] == 3:
            return self.records(row) if one["name"] == "records" else self.numbers(row)
        return self.encode(row, one["table"], one.get("width") or self.manifest["width"])

    def predict(self, rows: list[Json]) -> dict[str, np.ndarray]:
        inputs = {one["name"]: np.stack([self.input(one, row) for row in rows]) for one in self.manifest["inputs"]}
        names = [output.name for output in self.session.get_outputs()]
        outputs = dict(zip(names, self.session.run(names, inputs), strict=True))
        return outputs | {name: model.predict(rows)["cvr"] for name, model in self.companions.items()}
