"""What a swap costs a server with a table of twenty million ids, on a disk and in a bucket.

In production the trainer has cores of its own. So the checkpoints are written first, and then committed again
one by one under load: on the disk by a rename, and in the bucket by a write of the catalog.
"""

import json
import os
import random
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from harness import Argument, minio, postclick, table
from operations import FEATURES, train_on_ids
from servers import ask, figures, metric, running, server, wrk

IDS, CHANGED, SWAPS, EVERY, CONNECTIONS = 5_000_000, 5_000, 12, 2, 4
PER_ROUND, POLL = 4, 0.1


def catalog(body: bytes | None = None) -> bytes:
    """Reads the bucket's catalog, or writes it."""
    user = f"{os.environ['AWS_ACCESS_KEY_ID']}:{os.environ['AWS_SECRET_ACCESS_KEY']}"
    curl = ["curl", "--silent", "--fail", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", user]
    curl += ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    curl += ["--request", "PUT", "--data-binary", "@-"] if body else []
    return subprocess.check_output(
        [*curl, f"{os.environ['AWS_ENDPOINT_URL']}/postclick/swaps/catalog.json"], input=body
    )


def transferred(process: int) -> int:
    """The bytes that a process has read from files, and written to them. It writes only what it downloads."""
    counts = dict(line.split(": ") for line in Path(f"/proc/{process}/io").read_text().splitlines())
    return int(counts["rchar"]) + int(counts["write_bytes"])


def measure(work: Path, place: Argument, commit: Callable[[int], object], size: int) -> list[str]:
    commit(0)
    with server(place) as (url, process):
        ask(f"{url}/healthz")
        os.sync()
        subprocess.check_output(wrk(work / "requests.jsonl", f"{url}/v1/predict", CONNECTIONS, 10))
        shares, delays = [], []

        def swap(number: int) -> None:
            before, started = transferred(process), time.perf_counter()
            commit(number)
            while metric(url, "postclick_serve_swaps_total") <= number:
                time.sleep(POLL)
            delays.append(time.perf_counter() - started)
            time.sleep(max(0, EVERY - delays[-1]))
            shares.append((transferred(process) - before) / size)

        def under_load(numbers: range) -> Any:
            with running(wrk(work / "requests.jsonl", f"{url}/v1/predict", CONNECTIONS, PER_ROUND * EVERY)) as load:
                for number in numbers:
                    swap(number)
                return figures(load.communicate()[0])

        # Stretches without swaps and with them take turns, as the machine's speed drifts.
        rounds = [(under_load(range(0)), under_load(range(at, at + PER_ROUND))) for at in range(1, SWAPS, PER_ROUND)]
    calm, busy = (statistics.median(stretch["p99"] for stretch in stretches) for stretches in zip(*rounds, strict=True))
    return [
        f"{statistics.mean(shares):.1%}, {max(shares):.1%}",
        f"{statistics.median(delays):.2f} s, {max(delays):.2f} s",
        f"{calm:.2f} ms",
        f"{busy:.2f} ms ({busy / calm:.2f}×)",
        str(sum(stretch["failed"] for stretches in rounds for stretch in stretches)),
    ]


def swaps(work: Path) -> None:
    """Requests ask for 50,000 ids of each feature. Half of the rows that change are among those."""
    draw = random.Random(0)
    asked = draw.sample(range(IDS), 50_000)
    bodies = [{"rows": [{name: draw.choice(asked) for name in FEATURES} for _ in range(200)]} for _ in range(2000)]
    (work / "requests.jsonl").write_text("\n".join(map(json.dumps, bodies)))
    with minio(work) as bucket:
        settings = [
            f"checkpoint.remote={bucket}/swaps",
            "checkpoint.keep=100",
            "checkpoint.every=1h",
            "gate.enabled=false",
        ]
        train_on_ids(work, range(IDS), 0, *settings)
        catalogs, uploads = [catalog()], []
        for swap in range(1, SWAPS + 1):
            ids = draw.sample(asked, CHANGED // 2) + draw.sample(range(IDS), CHANGED // 2)
            run = train_on_ids(work, ids, swap * 10**8, *settings, "embedding.memory=100MB")
            uploads.append([log["upload_ms"] for log in run.logs if "upload_ms" in log][-1])
            catalogs.append(catalog())
        size = postclick("inspect", "--checkpoint", work / "model").summary["bytes"]
        written = sorted((work / "model").glob("ckpt-*"))
        (work / "served").mkdir()
        rows = [
            [
                "disk",
                *measure(
                    work, work / "served", lambda at: written[at].rename(work / "served" / written[at].name), size
                ),
            ],
            ["MinIO", *measure(work, f"{bucket}/swaps", lambda at: catalog(catalogs[at]), size)],
        ]
    header = ["Read: mean, most", "Served after: median, most", "p99 without swaps", "p99 with swaps", "Failed"]
    table([f"{size / 1e9:.1f} GB", *header], rows)
    print(
        f"The trainer's uploads took a median of {statistics.median(uploads):.0f} ms, and at most {max(uploads)} ms.\n"
    )
