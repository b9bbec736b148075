"""The simulated shops of the speed benchmarks. Their settings are those of the default model."""

from dataclasses import dataclass
from pathlib import Path

from harness import Argument, postclick

NOT_FEATURES = {"ts", "request_id", "click", "conversion", "click_time", "conversion_time", "true_ctr", "true_cvr"}


@dataclass(frozen=True)
class Workload:
    exposures: int
    features: int
    ids: int
    ctr: float

    def write_logs(self, shop: Path) -> None:
        shape: list[Argument] = ["--features", self.features, "--ids", self.ids, "--ctr", self.ctr]
        postclick("simulate", "--output", shop, "--exposures", self.exposures, *shape)


# It has the features and the CTR of the paper's public data set.
PAPER = Workload(1_000_000, features=23, ids=1_000_000, ctr=0.04)
SMALL = Workload(2_000_000, features=10, ids=50_000, ctr=0.15)
