"""Checks a GPU against the CPU, kills and resumes a replay on it, and times it beside PyTorch."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from harness import BINARY, Argument, config, logs, overrides, table
from same_network import Model, generate, pytorch

KILLS = 3
# How far an AUC may be from that of the CPU's model.
MAX_AUC_GAP = 0.01
ON_CPU = overrides("train.device=cpu")


@dataclass
class Plan:
    """The device as PyTorch names it, and how much work each part of the check does."""

    device: str
    doctor_steps: int
    exposures: int
    # Each model that is timed, with its number of rows and its precisions.
    timed: dict[str, tuple[Model, int, list[str]]]

    @property
    def on_device(self) -> list[Argument]:
        return overrides(f"train.device={self.device}", "train.backend=candle")


def for_gpu(device: str) -> Plan:
    production = Model(109, (1024, 512, 256, 128, 32), 10_000)
    timed = {"default": (Model(23), 300_000, ["f32"]), "production": (production, 400_000, ["f32", "bf16"])}
    return Plan(device, 200, 200_000, timed)


REHEARSAL = Plan("cpu", 10, 40_000, {"default": (Model(23), 3_000, ["f32"])})


def arguments(*parts: Argument) -> list[str]:
    return [str(part) for part in (BINARY, *parts)]


def run(*parts: Argument) -> str:
    done = subprocess.run(arguments(*parts), capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"postclick {parts[0]} has failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def doctor(plan: Plan, _: Path) -> None:
    report = run("doctor", "--steps", plan.doctor_steps)
    print(report)
    if plan.device != "cpu" and plan.device not in report:
        raise RuntimeError(f"postclick finds no {plan.device}")


def kill_after_a_checkpoint(replay: list[Argument], checkpoint: Path) -> None:
    before = set(checkpoint.glob("ckpt-*[0-9]"))
    with subprocess.Popen(arguments(*replay), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and len(set(checkpoint.glob("ckpt-*[0-9]")) - before) < 2:
            time.sleep(0.005)
        process.kill()
        _, log = process.communicate()
    if process.returncode >= 0:
        raise RuntimeError(f"a replay ended before it could be killed:\n{log}")


def shop(plan: Plan, work: Path) -> None:
    """A simulated shop has numbers, lists, confounders and late conversions."""
    run("simulate", "--output", work, "--exposures", plan.exposures, "--test-rows", 20_000, "--ctr", 0.2, "--ids", 5000)
    replay = ["replay", *logs(work), "--flush", "--checkpoint"]
    run(*replay, work / "cpu", *ON_CPU)
    run(*replay, work / "whole", *plan.on_device)
    cpu, whole = (
        json.loads(run("evaluate", "--checkpoint", work / name, work / "test.jsonl", "--bootstrap", 0, "--json"))
        for name in ("cpu", "whole")
    )
    for rate in ("ctr", "cvr"):
        print(f"AUC of {rate}: {cpu[rate]['auc']:.4f} on the CPU, and {whole[rate]['auc']:.4f} on the device")
        if not abs(cpu[rate]["auc"] - whole[rate]["auc"]) <= MAX_AUC_GAP:
            raise RuntimeError(f"the device learns {rate} differently")

    resumed = [*replay, work / "killed", *plan.on_device]
    for _ in range(KILLS):
        kill_after_a_checkpoint([*resumed, *overrides("checkpoint.every=20ms")], work / "killed")
    run(*resumed)
    predictions = {run("predict", "--checkpoint", work / name, work / "test.jsonl") for name in ("whole", "killed")}
    if len(predictions) > 1:
        raise RuntimeError(f"after {KILLS} kills, the predictions differ from those of an unbroken replay")
    print(f"After {KILLS} kills, the predictions are those of an unbroken replay.\n")


def speed(plan: Plan, work: Path) -> None:
    """postclick is timed from its start on a CSV file to its exit, and PyTorch for its steps alone."""

    def replay(*flags: Argument) -> float:
        shutil.rmtree(work / "model", ignore_errors=True)
        started = time.perf_counter()
        run("replay", *config(work), "--joined", work / "rows.csv", "--flush", "--checkpoint", work / "model", *flags)
        return time.perf_counter() - started

    results = []
    for name, (model, size, precisions) in plan.timed.items():
        rows = generate(model.features, size)
        np.savetxt(work / "rows.csv", rows, "%d", ",", header=",".join(model.columns), comments="")
        (work / "postclick.toml").write_text(model.settings)
        on_cpu = replay(*ON_CPU)
        for precision in precisions:
            own = replay(*plan.on_device, *overrides(f"train.precision={precision}"))
            peer = pytorch(model, rows, plan.device, precision == "bf16")()
            speeds = [f"{size / seconds / 1e3:,.1f}k" for seconds in (own, on_cpu, peer)]
            results.append([name, precision, *speeds, f"{on_cpu / own:.2f}×", f"{peer / own:.2f}×"])
    table(["Model", "Precision", "Rows/s", "On the CPU, in f32", "PyTorch", "vs the CPU", "vs PyTorch"], results)


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check-gpu", description=__doc__)
    parser.add_argument("--device", default="cuda:0", help="the GPU to check")
    parser.add_argument("--rehearse", action="store_true", help="run a GPU's code on the CPU instead, with few rows")
    options = parser.parse_args()
    plan, failed = REHEARSAL if options.rehearse else for_gpu(options.device), []
    # Time on a GPU is dear, so one part's fault does not hide the others'.
    for part in (doctor, shop, speed):
        with tempfile.TemporaryDirectory() as work:
            try:
                part(plan, Path(work))
            except RuntimeError:
                traceback.print_exc()
                failed.append(part.__name__)
    if failed:
        sys.exit(f"These parts have failed: {', '.join(failed)}.")
    print("All parts have passed.")


if __name__ == "__main__":
    main()
