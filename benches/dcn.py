"""DCNv2 (Wang et al., WWW 2021) in PyTorch, as a peer on the simulator's presets: one network for both rates."""

import functools

import numpy as np
import polars as pl
import torch
from torch import Tensor, nn

from market_peers import Floats, Knobs, Market, Peer

DIM = 16
RANK = 64
BATCH = 1024
AVERAGING = 0.01


class Dcn(nn.Module):  # type: ignore[misc]
    """Two low-rank cross layers beside a perceptron, and a logit for each rate."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.crosses = nn.ModuleList(
            nn.Sequential(nn.Linear(width, RANK, bias=False), nn.Linear(RANK, width)) for _ in range(2)
        )
        self.deep = nn.Sequential(nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU())
        self.output = nn.Linear(width + 64, 2)

    def forward(self, first: Tensor) -> Tensor:
        values = first
        for cross in self.crosses:
            values = first * cross(values) + values
        return self.output(torch.cat([values, self.deep(first)], dim=1))


def inputs(market: Market) -> tuple[Tensor, Tensor]:
    """Each row's ids, numbered through all fields, and its numbers as standardised ranks and logarithms."""
    ids = market.rows.select(market.fields).to_numpy()
    numbers = pl.col("price", *market.numbers)
    scaled = market.rows.select(numbers.rank().name.suffix(" rank"), numbers.arcsinh())
    scaled = scaled.select((pl.all() - pl.all().mean()) / pl.all().std()).fill_null(0).cast(pl.Float32)
    return torch.tensor(ids + np.r_[0, np.cumsum(ids.max(axis=0) + 1)[:-1]]), torch.tensor(scaled.to_numpy())


@functools.cache
def rates(market: Market, rate: float, embedding_rate: float) -> Floats:
    """One pass in time order, with Adagrad on the embeddings. The test rows are scored with averaged dense weights."""
    torch.manual_seed(0)
    ids, numbers = inputs(market)
    successes, trials = (
        torch.tensor(np.stack(both, axis=1), dtype=torch.float32)
        for both in zip(market.labels("ctr"), market.labels("cvr"), strict=True)
    )
    embeddings, network = nn.Embedding(int(ids.max()) + 1, DIM, sparse=True), Dcn(DIM * ids.shape[1] + numbers.shape[1])
    nn.init.normal_(embeddings.weight, std=0.01)
    network.output.bias.data = torch.logit(successes.sum(dim=0) / trials.sum(dim=0))
    optimisers = [
        torch.optim.Adagrad(embeddings.parameters(), embedding_rate, initial_accumulator_value=0.05),
        torch.optim.Adam(network.parameters(), rate),
    ]
    average = torch.optim.swa_utils.AveragedModel(
        network, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(1 - AVERAGING)
    )

    def features(rows: slice) -> Tensor:
        return torch.cat([embeddings(ids[rows]).flatten(1), numbers[rows]], dim=1)

    for start in range(0, market.trained, BATCH):
        rows = slice(start, min(start + BATCH, market.trained))
        logits = network(features(rows))
        (trials[rows] * nn.functional.softplus(logits) - successes[rows] * logits).sum().backward()
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()
        average.update_parameters(network)
    with torch.no_grad():
        return np.asarray(average(features(slice(market.trained, None))).sigmoid().double().numpy())


def predict(market: Market, task: str, knobs: Knobs, _: Knobs) -> Floats:
    return rates(market, knobs["rate"], knobs["embedding_rate"])[:, int(task == "cvr")]


DCN = Peer(predict, {"rate": (0.0003, 0.001, 0.003), "embedding_rate": (0.015, 0.04, 0.1)})
