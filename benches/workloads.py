"""The two workloads of the speed benchmark."""

from dataclasses import dataclass
from pathlib import Path

from harness import Argument, logs, overrides, postclick, use_first_edition

NOT_FEATURES = {"ts", "request_id", "click", "conversion", "click_time", "conversion_time", "true_ctr", "true_cvr"}


@dataclass(frozen=True)
class Workload:
    name: str
    exposures: int
    features: int
    ids: int
    ctr: float
    dim: int
    hidden: tuple[int, ...]

    def write_logs(self, shop: Path) -> None:
        """Their settings are those of the default model."""
        shape: list[Argument] = ["--features", self.features, "--ids", self.ids, "--ctr", self.ctr]
        postclick("simulate", "--output", shop, "--exposures", self.exposures, *shape)

    def simulate(self, shop: Path) -> None:
        """Writes the logs with the settings of edition 1, and for the peers joined.jsonl with the final labels."""
        self.write_logs(shop)
        use_first_edition(shop)
        postclick("join", *logs(shop), "--output", shop / "joined.jsonl")

    def settings(self, precision: str) -> list[Argument]:
        return overrides(f"model.dim={self.dim}", f"model.hidden={list(self.hidden)}", f"train.precision={precision}")

    def operations_per_row(self) -> float:
        """In the towers' products, forward and backward. Two of the three see λ × CTR of the rows."""

        def weights(features: int) -> int:
            return sum(a * b for a, b in zip((features * self.dim, *self.hidden), (*self.hidden, 1), strict=True))

        return 6 * (weights(self.features) + 1.5 * self.ctr * (weights(self.features - 2) + weights(self.features)))


PAPER = Workload("paper", 1_000_000, features=23, ids=1_000_000, ctr=0.04, dim=18, hidden=(512, 256, 128, 32))
SMALL = Workload("small", 2_000_000, features=10, ids=50_000, ctr=0.15, dim=16, hidden=(128, 64))
