"""The peers of `serve`: an export in PyTorch and ONNX Runtime behind FastAPI. uvicorn runs `app`, with EXPORT set."""

import os
from pathlib import Path

import orjson
import torch
from fastapi import FastAPI, Request, Response
from torch import Tensor

from exported import Export, Row, as_inputs


def encode(rows: list[Row], context: Row) -> tuple[Tensor, Tensor]:
    """The fields of the context, none of which is a number, are looked up once."""
    records, numbers = torch.empty(len(rows), len(model.features), model.table.shape[1]), []
    for part, is_shared in ((rows, False), ([context], True)):
        columns = [at for at, feature in enumerate(model.features) if (feature["name"] in context) == is_shared]
        bags, own = model.encode([model.features[at] for at in columns], part)
        records[:, columns] = model.pool(bags, len(columns))
        numbers += own
    return records, as_inputs(numbers)


async def predict(engine: str, request: Request) -> Response:
    """orjson reads and writes the JSON, and no thread pool is used."""
    body, score = orjson.loads(await request.body()), model.with_onnx if engine == "onnx" else model.with_torch
    with torch.inference_mode():
        rates = [rate.tolist() for rate in score(*encode(body["rows"], body["context"]))]
    predictions = [{"ctr": ctr, "cvr": cvr, "ctcvr": ctcvr} for ctr, cvr, ctcvr in zip(*rates, strict=True)]
    reply = {"step": model.manifest["step"], "predictions": predictions}
    return Response(orjson.dumps(reply), media_type="application/json")


torch.set_num_threads(1)
model, app = Export(Path(os.environ["EXPORT"])), FastAPI()
app.post("/{engine}")(predict)
