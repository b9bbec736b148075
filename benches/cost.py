"""What goals and features cost, in CPU time and in the bytes of a checkpoint."""

import shutil
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness import ROUNDS, cpu_seconds, logs, overrides, postclick, table

EXPOSURES = 100_000


def measure(shop: Path, settings: Sequence[str]) -> list[float]:
    """The CPU seconds of a replay and of scoring its exposures, and the bytes of its checkpoint."""
    model = ["--checkpoint", str(shop / "m"), *overrides("train.threads=1")]
    training = cpu_seconds(lambda: postclick("replay", *logs(shop), "--flush", *model, *overrides(*settings)))
    scoring = cpu_seconds(lambda: postclick("predict", *model, shop / "exposures.jsonl"))
    size = sum(path.stat().st_size for path in max(shop.glob("m/ckpt-*")).glob("*.sst"))
    shutil.rmtree(shop / "m")
    return [training, scoring, size]


def compare(variants: Mapping[str, tuple[Path, Sequence[str]]]) -> None:
    """Runs the variants in turn, and gives the median of each one's figures over those of the first."""
    rounds = [[measure(*variant) for variant in variants.values()] for _ in range(ROUNDS)]
    rows = [
        [
            name,
            *(f"{statistics.median(runs[at][figure] / runs[0][figure] for runs in rounds):.2f}" for figure in range(3)),
        ]
        for at, name in enumerate(variants)
    ]
    table(["", "Training", "Scoring", "Bytes"], rows)


def cost(work: Path) -> None:
    shops = {features: work / str(features) for features in (10, 40, 160)}
    for features, shop in shops.items():
        postclick("simulate", "--output", shop, "--exposures", EXPOSURES, "--features", features)
    # Each goal is the conversions again, and the value is any number that they have.
    goals = [f'goals.{name}={{time="ts",key=["request_id","item_id"]}}' for name in "abc"] + [
        "conversion.value=item_id"
    ]
    variants = {
        "Edition 3": (shops[10], []),
        "with one goal": (shops[10], goals[:1]),
        "with three goals and a value": (shops[10], goals),
        "with 40 features": (shops[40], []),
        "with 160 features": (shops[160], []),
        "Edition 2": (shops[10], ["edition=2"]),
        "Edition 2 with three goals and a value": (shops[10], ["edition=2", *goals]),
    }
    compare(variants)
