"""The same model and loss in PyTorch, fed from tensors in memory."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars
import torch
import torch.nn.functional as functional
from torch import Tensor, nn

from same_network import tower
from workloads import NOT_FEATURES, Workload

BATCH = 1024
CONFOUNDERS = ["page", "position"]
# Rows for the CVR and imputation towers are padded to a multiple of this, so that there are few shapes to compile.
PADDING = 32


@dataclass
class Rows:
    """`ids` are rows of one table, a column per feature with the confounders last. Row 0 is for unseen ids."""

    ids: Tensor
    second_tag: Tensor
    click: Tensor
    conversion: Tensor

    def batches(self, size: int = BATCH) -> Iterator["Rows"]:
        for parts in zip(*(part.split(size) for part in vars(self).values()), strict=True):
            yield Rows(*parts)


@dataclass
class Data:
    train: Rows
    test: Rows
    sizes: list[int]


@dataclass
class Result:
    rows_per_second: float
    # Of CTR and CVR on the test file, if something was trained.
    loglosses: list[float]


def load(joined: Path, test: Path) -> Data:
    """Numbers the ids. A price becomes one of two buckets per doubling, much as in postclick."""
    frames = [polars.read_ndjson(path, infer_schema_length=100_000).sort("ts") for path in (joined, test)]
    names = ["tags", *sorted(set(frames[0].columns) - NOT_FEATURES - {"tags", *CONFOUNDERS}), *CONFOUNDERS]
    price = (2 * (1 + 1024 * polars.col("price")).log(2)).round().cast(polars.Int64)
    frames = [frame.with_columns(price) for frame in frames]
    columns: list[list[Tensor]] = [[], []]
    sizes: list[int] = []
    for name in names:
        known = frames[0][name].explode().unique().sort()
        numbers = polars.int_range(1 + sum(sizes), 1 + sum(sizes) + len(known), eager=True)
        sizes.append(len(known))
        for frame, of_frame in zip(frames, columns, strict=True):
            values = [frame[name].list.get(1), frame[name].list.get(0)] if name == "tags" else [frame[name]]
            of_frame += [torch.tensor(v.replace_strict(known, numbers, default=0).to_numpy()) for v in values]
    train, held_out = (
        Rows(torch.stack(ids[1:], 1), ids[0], *(torch.tensor(f[k].to_numpy()).float() for k in ("click", "conversion")))
        for f, ids in zip(frames, columns, strict=True)
    )
    return Data(train, held_out, sizes)


def multi_dr(ctr: Tensor, cvr: Tensor, imputation: Tensor, rows: Rows, kept: Tensor | slice, weight: Tensor) -> Tensor:
    """The summed loss. The last two towers saw the rows `kept`."""
    p = ctr.detach().sigmoid()
    p = p.clamp_min(0.1 * p.mean())[kept]
    o, r, m = rows.click[kept], rows.conversion[kept], imputation.detach().sigmoid()
    entropy = functional.binary_cross_entropy_with_logits
    return (
        entropy(ctr, rows.click, reduction="sum")
        + entropy(cvr, m + o / p * (r - m), weight, reduction="sum")
        + entropy(imputation, r, o * weight, reduction="sum")
    )


class MultiDr:
    """The usual form: f32, a sparse embedding table, and every row through every tower."""

    def __init__(self, workload: Workload, data: Data) -> None:
        torch.manual_seed(0)
        width, self.visible = (workload.dim * (workload.features - less) for less in (0, len(CONFOUNDERS)))
        self.table = nn.Embedding(1 + sum(data.sizes), workload.dim, padding_idx=0, sparse=True)
        nn.init.uniform_(self.table.weight[1:], -0.01, 0.01)
        ctr, cvr = float(data.train.click.mean()), float(data.train.conversion.sum() / data.train.click.sum())
        self.towers = [tower(n, workload.hidden, rate) for n, rate in ((width, ctr), (self.visible, cvr), (width, cvr))]
        self.sparse = torch.optim.Adagrad(self.table.parameters(), 0.15, initial_accumulator_value=0.05)
        self.dense = self.adam()

    def adam(self, **options: Any) -> torch.optim.Adam:
        decays = zip(self.towers, (0, 0, 1e-4 * BATCH), strict=True)
        return torch.optim.Adam([{"params": t.parameters(), "weight_decay": l2} for t, l2 in decays], 2e-3, **options)

    def inputs(self, rows: Rows) -> Tensor:
        embedded = self.table(rows.ids)
        embedded[:, 0] += self.table(rows.second_tag)
        return embedded.flatten(1)

    def step(self, rows: Rows) -> None:
        x = self.inputs(rows)
        ctr, cvr, imputation = (t(x[:, : t[0].in_features]).squeeze(1) for t in self.towers)
        multi_dr(ctr, cvr, imputation, rows, slice(None), torch.ones(len(x))).backward()
        for optimizer in (self.dense, self.sparse):
            optimizer.step()
            optimizer.zero_grad()

    def score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.towers[0](x)[:, 0].float().sigmoid(), self.towers[1](x[:, : self.visible])[:, 0].float().sigmoid()

    def predict(self, rows: Rows) -> tuple[Tensor, Tensor]:
        return self.score(self.inputs(rows))


class TunedMultiDr(MultiDr):
    """λ sampling, fused Adam, a compiled loss, and Adagrad by hand on each distinct id."""

    def __init__(self, workload: Workload, data: Data, precision: str) -> None:
        super().__init__(workload, data)
        self.is_bf16 = precision == "bf16"
        self.dense = self.adam(fused=True)
        self.weights = self.table.weight.detach()
        self.squares = torch.full_like(self.weights, 0.05)
        self.loss = torch.compile(tuned_loss, dynamic=False)

    def step(self, rows: Rows) -> None:
        clicks = rows.click.sum()
        chance = ((0.5 * clicks).clamp_min(1) / (len(rows.click) - clicks)).clamp_max(1)
        weight = torch.where(rows.click > 0, 1, (torch.rand(len(rows.click)) < chance) / chance)
        kept = weight.nonzero()[:, 0]
        padding = (0, -len(kept) % PADDING)
        kept, weight = functional.pad(kept, padding), functional.pad(weight[kept], padding)

        ids = torch.cat([rows.ids.flatten(), rows.second_tag])
        embedded = self.weights.index_select(0, ids).requires_grad_()
        self.loss(self.towers, embedded, rows, kept, weight, self.is_bf16).backward()
        self.dense.step()
        self.dense.zero_grad()

        assert embedded.grad is not None
        distinct, places = ids.unique(return_inverse=True)
        gradient = torch.zeros(len(distinct), embedded.shape[1]).index_add_(0, places, embedded.grad)
        squares = self.squares.index_select(0, distinct).addcmul_(gradient, gradient)
        self.squares.index_copy_(0, distinct, squares)
        self.weights.index_copy_(
            0, distinct, self.weights.index_select(0, distinct).addcdiv_(gradient, squares.sqrt_(), value=-0.15)
        )


def tuned_loss(
    towers: list[nn.Sequential], embedded: Tensor, rows: Rows, kept: Tensor, weight: Tensor, is_bf16: bool
) -> Tensor:
    first, second_tag = embedded.split([rows.ids.numel(), len(rows.ids)])
    x = first.view(len(rows.ids), -1)
    x = x + functional.pad(second_tag, (0, x.shape[1] - second_tag.shape[1]))
    x = x.bfloat16() if is_bf16 else x
    with torch.autocast("cpu", torch.bfloat16, enabled=is_bf16):
        few = x[kept]
        logits = towers[0](x), towers[1](few[:, : towers[1][0].in_features]), towers[2](few)
    ctr, cvr, imputation = (logit[:, 0].float() for logit in logits)
    return multi_dr(ctr, cvr, imputation, rows, kept, weight)


class RechubEsmm:
    """torch-rechub's ESMM with its own layers and its trainer's default optimiser, dense Adam. It gets one tag."""

    def __init__(self, workload: Workload, data: Data) -> None:
        from torch_rechub.basic.features import SparseFeature
        from torch_rechub.models.multi_task import ESMM

        torch.manual_seed(0)
        self.offsets = torch.tensor([0, *data.sizes[:-1]]).cumsum(0)
        features = [SparseFeature(f"f{at}", 1 + size, workload.dim) for at, size in enumerate(data.sizes)]
        layers = {"dims": list(workload.hidden)}
        self.model = ESMM(features[:5], features[5:], layers, layers)
        self.optimizer = torch.optim.Adam(self.model.parameters(), 1e-3)

    def outputs(self, rows: Rows) -> Any:
        ids = (rows.ids - self.offsets).clamp_min(0)
        return self.model({f"f{at}": column for at, column in enumerate(ids.unbind(1))}).unbind(1)

    def step(self, rows: Rows) -> None:
        _, ctr, ctcvr = self.outputs(rows)
        entropy = functional.binary_cross_entropy
        (entropy(ctr, rows.click) + entropy(ctcvr, rows.conversion)).backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

    def predict(self, rows: Rows) -> tuple[Tensor, Tensor]:
        self.model.eval()
        cvr, ctr, _ = self.outputs(rows)
        return ctr, cvr


def train(model: MultiDr | RechubEsmm, data: Data) -> Result:
    """One pass over the rows. Only the steps are timed."""
    torch.manual_seed(0)
    batches = [rows for rows in data.train.batches() if len(rows.click) == BATCH]
    started = time.perf_counter()
    for rows in batches:
        model.step(rows)
    seconds = time.perf_counter() - started
    with torch.no_grad():
        ctr, cvr = model.predict(data.test)
    clicked, entropy = data.test.click > 0, functional.binary_cross_entropy
    losses = entropy(ctr, data.test.click), entropy(cvr[clicked], data.test.conversion[clicked])
    return Result(BATCH * len(batches) / seconds, [float(loss) for loss in losses])
