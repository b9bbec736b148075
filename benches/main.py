"""Runs the benchmarks that are named, each in a temporary directory. `scripts/bench` calls this."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import operations
import quality

BENCHMARKS: dict[str, Callable[[Path], None]] = {
    "simulator": quality.simulator,
    "kuairand": quality.kuairand,
    "crashes": operations.crashes,
    "memory": operations.memory,
    "growth": operations.growth,
    "pauses": operations.pauses,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("names", nargs="+", choices=BENCHMARKS)
    for name in parser.parse_args().names:
        print(f"## {name}\n", flush=True)
        with tempfile.TemporaryDirectory(prefix="postclick-bench-") as work:
            BENCHMARKS[name](Path(work))


if __name__ == "__main__":
    main()
