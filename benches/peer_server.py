"""The peers of `serve`: an export in PyTorch and ONNX Runtime behind FastAPI. uvicorn runs `app`, with EXPORT set."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy
import onnxruntime
import orjson
import pyarrow.parquet
import safetensors.torch
import torch
from fastapi import FastAPI, Request, Response

Row = dict[str, Any]


class Model:
    """All features share one table, so that a request makes one call to pool them."""

    def __init__(self, export: Path) -> None:
        self.manifest = json.loads((export / "manifest.json").read_text())
        self.features = sorted(self.manifest["features"], key=lambda feature: feature["offset"])
        rows = pyarrow.parquet.read_table(export / "embeddings.parquet")
        self.table = torch.from_numpy(
            rows["embedding"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1).copy()
        )
        self.places: dict[str, dict[str, int]] = {feature["name"]: {} for feature in self.features}
        for place, (name, key) in enumerate(zip(rows["feature"].to_pylist(), rows["id"].to_pylist(), strict=True)):
            self.places[name][key] = place
        weights = safetensors.torch.load_file(export / "towers.safetensors")
        self.towers = {
            name: [
                (weights[f"{name}.{at}.weight"], weights[f"{name}.{at}.bias"]) for at in range(len(tower["widths"]) - 1)
            ]
            for name, tower in self.manifest["towers"].items()
        }
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(export / "towers.onnx", options)

    def encode(self, rows: list[Row], context: Row) -> Any:
        """The fields of the context are looked up once."""
        inputs = torch.empty(len(rows), len(self.features), self.table.shape[1])
        for part, is_shared in ((rows, False), ([context], True)):
            columns = [at for at, feature in enumerate(self.features) if (feature["name"] in context) == is_shared]
            inputs[:, columns] = self.pool([self.features[at] for at in columns], part)
        return inputs.flatten(1)

    def pool(self, features: list[Any], rows: list[Row]) -> Any:
        items: list[int] = []
        weights: list[float] = []
        starts: list[int] = []
        for feature in features:
            name, places = feature["name"], self.places[feature["name"]]
            shared = places.get("", 0)
            if feature["kind"] == "id":
                starts += range(len(items), len(items) + len(rows))
                items += [places.get(str(row.get(name)), shared) for row in rows]
                weights += [1.0] * len(rows)
                continue
            for value in (row.get(name) for row in rows):
                starts.append(len(items))
                if feature["kind"] == "ids":
                    found = [places[key] for key in map(str, value or ()) if key in places]
                    items += found
                    weights += [1.0] * len(found)
                elif value is None:
                    items.append(shared)
                    weights.append(1.0)
                else:
                    below, share = divmod(math.copysign(2 * math.log2(1 + 1024 * abs(value)), value), 1)
                    items += (places.get(str(int(below)), shared), places.get(str(int(below) + 1), shared))
                    weights += (1 - share, share)
        indices, offsets = (torch.from_numpy(numpy.array(numbers)) for numbers in (items, starts))
        shares = torch.from_numpy(numpy.array(weights, numpy.float32))
        pooled = torch.nn.functional.embedding_bag(indices, self.table, offsets, mode="sum", per_sample_weights=shares)
        return pooled.view(len(features), len(rows), -1).transpose(0, 1)

    def with_torch(self, inputs: Any) -> list[Any]:
        rates = []
        for layers in (self.towers["ctr"], self.towers["cvr"]):
            values = inputs[:, : layers[0][0].shape[1]]
            for at, (weight, bias) in enumerate(layers):
                values = torch.nn.functional.linear(values.relu_() if at else values, weight, bias)
            rates.append(values.sigmoid())
        return rates

    def with_onnx(self, inputs: Any) -> list[Any]:
        return list(self.session.run(["ctr", "cvr"], {self.session.get_inputs()[0].name: inputs.numpy()}))


async def predict(engine: str, request: Request) -> Response:
    """orjson reads and writes the JSON, and no thread pool is used."""
    body = orjson.loads(await request.body())
    with torch.inference_mode():
        inputs = model.encode(body["rows"], body["context"])
        rates = [
            rate.flatten().tolist() for rate in (model.with_onnx if engine == "onnx" else model.with_torch)(inputs)
        ]
    predictions = [{"ctr": ctr, "cvr": cvr, "ctcvr": ctr * cvr} for ctr, cvr in zip(*rates, strict=True)]
    reply = {"step": model.manifest["step"], "predictions": predictions}
    return Response(orjson.dumps(reply), media_type="application/json")


torch.set_num_threads(1)
model, app = Model(Path(os.environ["EXPORT"])), FastAPI()
app.post("/{engine}")(predict)
