"""Several workers on one machine: their speed, memory and traffic, and what they learn."""

import shutil
import statistics
from pathlib import Path

from harness import ROUNDS, STREAMS, Argument, Run, logs, overrides, postclick, table
from quality import public
from workloads import PAPER


def workers(shop: Path) -> None:
    PAPER.write_logs(shop)

    def train(count: int, batch: int) -> Run:
        shutil.rmtree(shop / "model", ignore_errors=True)
        settings = overrides("train.threads=1", f"train.batch={batch}")
        return postclick("replay", *logs(shop), "--flush", "--checkpoint", shop / "model", *settings, workers=count)

    rows = []
    for batch in (256, 2048):
        pairs = [[PAPER.exposures / train(count, batch).seconds for count in (1, 2)] for _ in range(ROUNDS)]
        one, two = (statistics.median(speeds) for speeds in zip(*pairs, strict=True))
        ratios = sorted(b / a for a, b in pairs)
        speeds = [f"{speed / 1e3:.0f}k" for speed in (one, two)]
        rows.append([f"{batch:,}", *speeds, f"{two / one:.2f}×", f"{ratios[0]:.2f}–{ratios[-1]:.2f}"])
    table(["Batch", "One worker, rows/s", "Two", "Ratio", "Range"], rows)

    rows, alone = [], 0
    for count in (1, 2, 3):
        summary = train(count, 256).summary
        stats, samples, steps = summary["workers"], summary["exposures"]["trained"], summary["steps"]
        alone = alone or stats[0]["embedding_bytes"]
        shares = ", ".join(f"{worker['embedding_bytes'] / alone:.3f}" for worker in stats)
        sent = [f"{sum(worker[key] for worker in stats) / samples:,.0f}" for key in ("sent_for_join", "sent_for_steps")]
        per_id = sum(worker["embedding_bytes"] for worker in stats) / sum(worker["resident_ids"] for worker in stats)
        per_step = [f"{stats[0]['summed'] / steps / 1e6:.2f} MB", f"{stats[0]['all_to_alls'] / steps:.1f}"]
        rows.append([str(count), shares, f"{per_id:.0f}", *sent, *per_step])
    header = ["Workers", "Table memory of each", "Bytes per id", "Sent per row: join", "embeddings and logits"]
    table([*header, "All-reduced per step", "All-to-alls per step"], rows)


def worker_quality(work: Path) -> None:
    """KuaiRand on 1, 2 and 3 workers, beside five seeds of one process."""
    data, rows = public("kuairand"), []
    files: list[Argument] = [part for name in STREAMS for part in (f"--{name}", data / f"{name}.jsonl.gz")]
    for count, seed in ((1, 0), (2, 0), (3, 0), (1, 1), (1, 2), (1, 3), (1, 4)):
        model = ["--checkpoint", str(work / f"{count}-{seed}")]
        settings = [
            "--config",
            data / "postclick.toml",
            *overrides("edition=3", f"train.seed={seed}", "train.threads=1"),
        ]
        summary = postclick("replay", *settings, *files, "--flush", *model, workers=count).summary
        figures = postclick("evaluate", *model, data / "test.jsonl.gz", "--bootstrap", 0).summary
        used = [summary["exposures"]["trained"], *(summary[stream]["joined"] for stream in STREAMS[1:])]
        counts = " / ".join(f"{figure:,}" for figure in (*used, summary["conversions"]["corrections"]))
        rows.append(
            [str(count), str(seed), counts, *(f"{figures[task]['auc']:.4f}" for task in ("ctr", "cvr", "ctcvr"))]
        )
    table(["Workers", "Seed", "Samples / clicks / conversions / corrections", "CTR AUC", "CVR AUC", "CTCVR AUC"], rows)
