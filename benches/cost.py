"""What goals and features cost, in CPU time and in the bytes of a checkpoint."""

import resource
import shutil
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness import logs, overrides, postclick, table

EXPOSURES = 200_000
ROUNDS = 3


def replay(shop: Path, settings: Sequence[str]) -> tuple[float, int]:
    """The CPU seconds of a replay on one thread, and the bytes of its checkpoint."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    postclick("replay", *logs(shop), "--flush", "--checkpoint", shop / "m", *overrides("train.threads=1", *settings))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    size = sum(path.stat().st_size for path in max(shop.glob("m/ckpt-*")).glob("*.sst"))
    shutil.rmtree(shop / "m")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, size


def compare(variants: Mapping[str, tuple[Path, Sequence[str]]]) -> None:
    """Runs the variants in turn, and gives each one's median time and its bytes over those of the first."""
    rounds = [[replay(*variant) for variant in variants.values()] for _ in range(ROUNDS)]
    rows = []
    for at, name in enumerate(variants):
        time = statistics.median(runs[at][0] / runs[0][0] for runs in rounds)
        rows.append([name, f"{time:.2f}", f"{rounds[0][at][1] / rounds[0][0][1]:.2f}"])
    table(["", "CPU time", "Bytes"], rows)


def cost(work: Path) -> None:
    shops = {features: work / str(features) for features in (10, 40, 160)}
    for features, shop in shops.items():
        postclick("simulate", "--output", shop, "--exposures", EXPOSURES, "--features", features)
    # Each goal is the conversions again.
    goals = [f'goals.{name}={{time="ts",key=["request_id","item_id"]}}' for name in "abc"]
    variants = {
        "Edition 3": (shops[10], []),
        "with one goal": (shops[10], goals[:1]),
        "with three goals": (shops[10], goals),
        "with 40 features": (shops[40], []),
        "with 160 features": (shops[160], []),
        "Edition 2": (shops[10], ["edition=2"]),
        "Edition 2 with three goals": (shops[10], ["edition=2", *goals]),
    }
    compare(variants)
