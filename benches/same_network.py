"""Edition 3's network in PyTorch, and the rows that both are timed on. It needs only NumPy and PyTorch."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

DIM, CHUNK = 16, 8
# PyTorch's tower of conversions gets this share of a batch, so that there is one shape to compile. About 15% count.
KEPT = 7 / 32


@dataclass
class Model:
    """The size of a model. The defaults are those of edition 3."""

    features: int
    hidden: tuple[int, ...] = (64, 32)
    batch: int = 256

    @property
    def columns(self) -> list[str]:
        return [f"f{at}" for at in range(self.features)] + ["click", "conversion"]

    @property
    def settings(self) -> str:
        sizes = f"[model]\nhidden = {list(self.hidden)}\n[train]\nbatch = {self.batch}\n"
        return f"edition = 3\n{sizes}[features]\n" + "".join(f'{name} = "id"\n' for name in self.columns[:-2])


def generate(features: int, rows: int) -> Any:
    """A column for each feature, and then the two labels. The ids are log-uniform, over 10 to 100,000 values.
    Each adds to the logits of a CTR and a CVR of about 10%."""
    draw, logits, columns = np.random.default_rng(0), np.full((rows, 2), -2.4), []
    for size in np.geomspace(10, 100_000, features).astype(int):
        columns.append((size ** draw.random(rows)).astype(np.int32))
        effects = draw.normal(0, 0.7 / features**0.5, (size + 1, 2))[columns[-1]]
        logits += effects - effects.mean(axis=0)
    click, converts = (draw.random((rows, 2)) < 1 / (1 + np.exp(-logits))).T
    return np.stack([*columns, click, click & converts], axis=1)


def pairs(weights: Tensor, vectors: Tensor) -> Tensor:
    """The terms of the pairs, given `weights` of chunks × rank × features, and the vectors of each row."""
    chunks = vectors.unflatten(1, (weights.shape[2], len(weights), CHUNK))
    sums = torch.einsum("ctf,rfck->rctk", weights, chunks).square().sum(dim=3)
    return (sums - torch.einsum("ctf,rfc->rct", weights.square(), chunks.square().sum(dim=3))).flatten(1) / 2


def tower(inputs: int, hidden: tuple[int, ...], rate: float) -> nn.Sequential:
    linears = [nn.Linear(*shape) for shape in zip((inputs, *hidden), (*hidden, 1), strict=True)]
    for linear in linears:
        nn.init.kaiming_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
    nn.init.constant_(linears[-1].bias, math.log(rate / (1 - rate)))
    return nn.Sequential(*(part for linear in linears[:-1] for part in (linear, nn.ReLU())), linears[-1])


class SameNetwork(nn.Module):  # type: ignore[misc]
    """The gates, the pairs, the two towers and the heads of edition 3, with the loss of Multi-DR."""

    def __init__(self, features: int, hidden: tuple[int, ...]) -> None:
        super().__init__()
        self.gates = nn.Parameter(torch.zeros(features, 1))
        self.pairs = nn.Parameter(torch.rand(DIM // CHUNK, 4, features))
        self.towers = nn.ModuleList(tower(features * DIM, hidden, 0.1) for _ in range(2))
        self.heads = nn.Linear(3 * features + 4 * DIM // CHUNK, 3)

    def forward(self, records: Tensor, labels: Tensor, kept: Tensor, weights: Tensor) -> Tensor:
        vectors = (records[:, :, :DIM] * self.gates.exp()).flatten(1)
        linear = self.heads(torch.cat([records[:, :, DIM:].flatten(1), pairs(self.pairs, vectors)], dim=1))
        click = linear[:, 0] + self.towers[0](vectors)[:, 0]
        fitted = linear[kept, 1] + self.towers[1](vectors[kept])[:, 0]
        published, (o, r) = fitted.detach() + linear[kept, 2], labels[kept].unbind(1)
        p, m = click.detach()[kept].sigmoid().clamp_min(0.01), fitted.detach().sigmoid()
        entropy = partial(functional.binary_cross_entropy_with_logits, reduction="sum")
        loss = entropy(click, labels[:, 0]) + entropy(fitted, r, o * weights)
        return loss + 0.1 * entropy(published, m + o / p * (r - m), weights)


def pytorch(model: Model, rows: Any, device: str = "cpu", in_bf16: bool = False) -> Callable[[], float]:
    """Returns what times the steps, for all the rows. The ids learn by Adagrad, which is cheaper than a Kalman step.
    Before the clock starts they are numbered, put on the device, and chosen for the tower of conversions."""
    torch.manual_seed(0)
    table = torch.tensor(rows, device=device)
    ids, labels = table[:, :-2].long(), table[:, -2:].float()
    sizes = ids.max(dim=0).values + 1
    weights = torch.where(labels[:, 0] > 0, 1.0, (torch.rand(len(ids), device=device) < 0.055) / 0.055)
    batches = zip(*(part.split(model.batch) for part in (ids + sizes.cumsum(0) - sizes, labels, weights)), strict=True)
    kept_rows = int(KEPT * model.batch)
    steps = [(own, label, weight.topk(kept_rows)) for own, label, weight in batches if len(own) == model.batch][:400]
    records = torch.empty(int(sizes.sum()), DIM + 3, device=device).uniform_(-0.01, 0.01)
    squares, network = torch.full_like(records, 0.05), SameNetwork(model.features, model.hidden).to(device)
    loss, adam = torch.compile(network, dynamic=False), torch.optim.Adam(network.parameters(), 1e-3, fused=True)

    def run() -> float:
        started = time.perf_counter()
        for own, label, kept in steps:
            gathered = records.index_select(0, own.flatten()).unflatten(0, own.shape).requires_grad_()
            with torch.autocast(records.device.type, torch.bfloat16, enabled=in_bf16):
                total = loss(gathered, label, kept.indices, kept.values)
            total.backward()
            adam.step()
            adam.zero_grad()
            distinct, places = own.flatten().unique(return_inverse=True)
            gradient = records.new_zeros(len(distinct), DIM + 3).index_add_(0, places, gathered.grad.flatten(0, 1))
            square = squares.index_select(0, distinct).addcmul_(gradient, gradient)
            squares.index_copy_(0, distinct, square)
            moved = records.index_select(0, distinct).addcdiv_(gradient, square.sqrt_(), value=-0.05)
            records.index_copy_(0, distinct, moved)
        # Reading a number waits for the device.
        assert math.isfinite(records[0, 0].item())
        return (time.perf_counter() - started) * len(rows) / (model.batch * len(steps))

    run()
    return run
