"""An export of edition 3 in PyTorch and in ONNX Runtime, as the peers of `serve` and `predict` run it."""

import json
from pathlib import Path
from typing import Any

import numpy
import onnxruntime
import pyarrow.parquet
import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional

from same_network import pairs

Row = dict[str, Any]
# The places of some features' ids in the table, where each bag of them starts, and their weights.
Bags = tuple[Tensor, Tensor, Tensor]

STAGES = 4


class Export:
    """All features share one table, so that a request makes one call to pool them. Its last row is for unknown ids."""

    def __init__(self, export: Path) -> None:
        self.manifest = json.loads((export / "manifest.json").read_text())
        self.features, self.dim = self.manifest["features"], self.manifest["record"]["dim"]
        rows = pyarrow.parquet.read_table(export / "embeddings.parquet")
        records = rows["embedding"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1)
        self.table, self.unknown = functional.pad(torch.tensor(records), (0, 0, 0, 1)), len(rows)
        self.places: dict[str, dict[str, int]] = {feature["name"]: {} for feature in self.features}
        for place, (name, key) in enumerate(zip(rows["feature"].to_pylist(), rows["id"].to_pylist(), strict=True)):
            self.places[name][key] = place
        self.knots = {feature["name"]: self.knots_of(feature) for feature in self.features if "scale" in feature}
        self.arrays = safetensors.torch.load_file(export / "towers.safetensors")
        self.towers = [self.layers("clicks", "ctr"), self.layers("conversions", "cvr")]
        # A pooled row has the vectors, the numbers, and then seven lists with an entry for each feature.
        hidden = torch.tensor([feature["confounder"] for feature in self.features])
        numbers = torch.zeros(2 * len(self.knots), dtype=torch.bool)
        self.hidden = torch.cat([hidden.repeat_interleave(self.dim), numbers, hidden.repeat(7)])
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(export / "towers.onnx", options)

    def layers(self, tower: str, output: str) -> list[tuple[Tensor, Tensor]]:
        hidden = sorted({name.rpartition(".")[0] for name in self.arrays if name.startswith(f"network.{tower}.")})
        names = [*hidden, f"network.output.{output}"]
        return [(self.arrays[f"{name}.weight"], self.arrays[f"{name}.bias"]) for name in names]

    def knots_of(self, feature: Any) -> tuple[Any, Any, Any]:
        """The values and the ranks of a number's knots, and the places of the knots and then of the stages."""
        knots, places = feature["scale"]["knots"], self.places[feature["name"]]
        ids = [str(knot["id"]) for knot in knots] + [f"r{stage}" for stage in range(STAGES + 2)]
        values, ranks = (numpy.array([knot[key] for knot in knots]) for key in ("value", "rank"))
        return values, ranks, numpy.array([places.get(key, self.unknown) for key in ids])

    def encode(self, features: list[Any], rows: list[Row]) -> tuple[Bags, list[Any]]:
        """The bags of these features, none of which is missing, and the network's inputs for their numbers."""
        items: list[int] = []
        weights: list[float] = []
        starts: list[int] = []
        numbers = []
        for feature in features:
            name, places = feature["name"], self.places[feature["name"]]
            if feature["kind"] == "id":
                starts += range(len(items), len(items) + len(rows))
                items += [places.get(str(row[name]), self.unknown) for row in rows]
                weights += [1.0] * len(rows)
            elif feature["kind"] == "ids":
                for row in rows:
                    starts.append(len(items))
                    items += [places.get(str(key), self.unknown) for key in row[name]]
                    weights += [1 / len(row[name])] * len(row[name])
            else:
                (values, ranks, knots), scale = self.knots[name], feature["scale"]
                x = numpy.array([row[name] for row in rows], numpy.float64)
                rank = numpy.interp(x, values, ranks)
                both = numpy.stack([numpy.interp(x, values, range(len(values))), len(values) + STAGES * rank], axis=1)
                below, share = both.astype(int), both % 1
                starts += range(len(items), len(items) + 4 * len(rows), 4)
                items += knots[numpy.hstack([below, below + 1])].ravel().tolist()
                weights += (numpy.hstack([1 - share, share]) / 2).ravel().tolist()
                logarithm = numpy.copysign(numpy.log1p(abs(x) / scale["unit"]), x)
                numbers += [(rank - 0.5) * 12**0.5, ((logarithm - scale["centre"]) / scale["spread"]).clip(-5, 5)]
        indices, offsets = (torch.from_numpy(numpy.array(own)) for own in (items, starts))
        return (indices, offsets, torch.from_numpy(numpy.array(weights, numpy.float32))), numbers

    def pool(self, bags: Bags, features: int) -> Tensor:
        """Rows × features × the width of a record."""
        pooled = functional.embedding_bag(bags[0], self.table, bags[1], mode="sum", per_sample_weights=bags[2])
        return pooled.view(features, -1, self.table.shape[1]).transpose(0, 1)

    def with_torch(self, records: Tensor, numbers: Tensor) -> list[Tensor]:
        """CTR, CVR and CTCVR. Each row goes through twice: as it is shown, and as it is ranked."""
        own, dim, (size, features, _) = records[:, :, self.dim :].transpose(1, 2), self.dim, records.shape
        novelties = (1 - own[:, [2, 5, 8, 0]]).clamp_(0, 1)
        heads = torch.stack([own[:, 1::3], novelties[:, :3]], dim=2)
        shown = torch.cat([records[:, :, :dim].flatten(1), numbers, heads.flatten(1), novelties[:, 3]], dim=1)
        shown *= self.arrays["gates"]
        rows = torch.cat([shown, torch.where(self.hidden, self.arrays["mean_row"], shown)])
        inputs = features * dim + numbers.shape[1]
        terms = [rows[:, inputs:], pairs(self.arrays["pairs.weight"], rows[:, : features * dim])]
        for layers in self.towers:
            values = rows[:, :inputs]
            for at, (weight, bias) in enumerate(layers):
                values = functional.linear(values.relu_() if at else values, weight, bias)
            terms.append(values)
        logits = torch.addmm(self.arrays["heads.bias"], torch.cat(terms, dim=1), self.arrays["heads.weight"])
        ctr = logits[:size, 0].sigmoid()
        return [ctr, logits[size:, 2].sigmoid(), ctr * (logits[:size, 1] + (1 - ctr) * logits[:size, 3]).sigmoid()]

    def with_onnx(self, records: Tensor, numbers: Tensor) -> list[Any]:
        inputs = {"records": records.flatten(1).numpy(), "numbers": numbers.numpy()}
        return list(self.session.run(["ctr", "cvr", "ctcvr"], inputs))


def as_inputs(numbers: list[Any]) -> Tensor:
    return torch.from_numpy(numpy.stack(numbers, axis=1).astype(numpy.float32))
