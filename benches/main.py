"""Runs the benchmarks that are named, each in a temporary directory. `scripts/bench` calls this."""

import argparse
import importlib
import tempfile
from pathlib import Path

# Each benchmark is the function of its name in one of these modules.
MODULES = {
    "training_speed": ["training"],
    "speed": ["join", "topics", "negatives"],
    "quality": ["simulator", "sweep", "kuairand", "coat"],
    "markets": ["markets", "market_peers", "wide_markets", "wide_peers", "slots", "delay"],
    "public_logs": ["public_logs"],
    "cost": ["cost"],
    "arrivals": ["arrivals"],
    "features": ["kuairand_features", "catalogue"],
    "operations": ["crashes", "memory", "growth", "pauses"],
    "soak": ["soak"],
    "gate": ["gate"],
    "decisions": ["worth", "open_bandit", "rank_cost"],
    "closed_loop": ["closed_loop"],
    "serving": ["serving", "freshness"],
    "swaps": ["swaps"],
    "scaling": ["workers", "worker_quality"],
}


def main() -> None:
    homes = {name: module for module, names in MODULES.items() for name in names}
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(homes)}; by default the first")
    names = parser.parse_args().names or ["training"]
    if unknown := set(names) - set(homes):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    for name in names:
        print(f"## {name}\n", flush=True)
        with tempfile.TemporaryDirectory(prefix="postclick-bench-") as work:
            getattr(importlib.import_module(homes[name]), name)(Path(work))


if __name__ == "__main__":
    main()
