"""Trains, backtests and reads postclick's models, with the same code as the command.

Rows or arguments that are at fault raise `ValueError`. A missing or damaged checkpoint raises `OSError`.
"""

import json
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postclick import _backtests, _commands, _native, _tables

__all__ = ["Checkpoint", "Embeddings", "backtest", "checkpoints", "follow", "replay"]


@dataclass(frozen=True)
class Embeddings:
    """The embeddings of some ids of one feature."""

    ids: list[str]
    """In their one spelling: 7, "7" and 7.0 are all "7"."""
    vectors: NDArray[np.float32]
    """A row for each id."""
    known: NDArray[np.bool_]
    """Whether each id has a vector of its own. The others have what the model uses for an unknown id."""


class Checkpoint:
    """One checkpoint, or the newest of a training directory. It stays readable after the trainer has pruned it.

    `overrides` change how rows are read, as `--set` does: `["joined.click=clicked"]`.
    """

    _folder: "tempfile.TemporaryDirectory[str] | None" = None
    """Holds the files of a model that `replay` was given no directory for."""

    def __init__(self, path: str | PathLike[str], overrides: Iterable[str] = ()) -> None:
        self._native = _native.Checkpoint(path, list(overrides))

    def __repr__(self) -> str:
        return f"Checkpoint({str(self.path)!r})"

    @property
    def path(self) -> Path:
        """Its own directory."""
        return Path(self._native.path())

    @property
    def step(self) -> int:
        """The steps that the model has been trained for."""
        return self._native.step()

    def inspect(self) -> dict[str, Any]:
        """What `postclick inspect --json` prints."""
        return dict(json.loads(self._native.inspect()))

    def predict(self, table: Any) -> Any:
        """Scores a pandas, Polars or Arrow table. The result is of the same kind.

        It has `ctr`, `cvr` and `ctcvr`, and a column for each goal and value, like `cvr_cart` and `value`.
        """
        names, values = self._native.predict(self._batches(table, None))
        outputs = np.frombuffer(values, np.float32).reshape(-1, len(names))
        return _tables.like(table, dict(zip(names, outputs.T.copy(), strict=True)))

    def evaluate(self, table: Any, group_by: str | None = None) -> dict[str, Any]:
        """What `postclick evaluate --json` prints for a table with labels. `group_by` is the column of the GAUC."""
        return dict(json.loads(self._native.evaluate(self._batches(table, group_by), group_by)))

    def embeddings(self, feature: str, ids: Iterable[Any] | None = None, table: int = 0) -> Embeddings:
        """The embeddings of these ids of a feature, or of all that have one.

        `table` is 0, unless the estimator's towers share no embeddings; then the CVR tower's is 1.
        """
        if isinstance(ids, str):
            raise TypeError("ids must be a list of ids, not one string")
        spelled = None if ids is None else ["" if one is None else str(one) for one in ids]
        found, known, dim, vectors = self._native.embeddings(feature, spelled, table)
        return Embeddings(found, np.frombuffer(vectors, np.float32).reshape(-1, dim), np.array(known, bool))

    def _batches(self, table: Any, group_by: str | None) -> list[Any]:
        return _tables.batches(table, lambda columns: self._native.reads(columns, group_by))


def checkpoints(directory: str | PathLike[str]) -> list[Path]:
    """The checkpoints of a training directory, oldest first."""
    return [Path(path) for path in _native.checkpoints(directory)]


def follow(directory: str | PathLike[str], overrides: Iterable[str] = ()) -> Iterator[Checkpoint]:
    """Yields the newest checkpoint of a training directory, and then waits for each new one.

    If they come faster than they are taken, it skips to the newest. A damaged one is a warning.
    """
    watch = _native.Follow(directory, list(overrides))
    while True:
        try:
            native = watch.try_next()
        except OSError as error:
            warnings.warn(str(error), stacklevel=2)
            continue
        if native is None:
            time.sleep(0.05)
            continue
        checkpoint = Checkpoint.__new__(Checkpoint)
        checkpoint._native = native
        yield checkpoint


def replay(
    settings: _commands.Settings,
    joined: Any = None,
    *,
    exposures: Any = None,
    clicks: Any = None,
    conversions: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    until: str | int | date | None = None,
    flush: bool = True,
    warm_start: str | PathLike[str] | None = None,
    overrides: Iterable[str] = (),
) -> Checkpoint:
    """Trains as `postclick replay` does, on `joined` rows or on three logs. Each is a table, a path or a list of paths.

    `settings` are a path, TOML text or a dict. Training resumes the directory `checkpoint`; without one, the model
    lasts as long as the result does. Give `flush=False` if later logs are to follow. Ctrl-C writes a checkpoint and
    raises `KeyboardInterrupt`.
    """
    logs = {"joined": joined, "exposures": exposures, "clicks": clicks, "conversions": conversions}
    folder = tempfile.TemporaryDirectory(prefix="postclick-") if checkpoint is None else None
    with _commands.command("replay", settings, overrides, logs) as command:
        command.add("checkpoint", folder.name if folder else checkpoint)
        command.add("set", "checkpoint.remote=" if folder else None)
        command.add("until", until)
        command.add("warm-start", warm_start)
        command.arguments += ["--flush"] if flush else []
        trained = Checkpoint(command.run()["checkpoint"])
    trained._folder = folder
    return trained


def backtest(
    settings: _commands.Settings,
    joined: Any = None,
    *,
    exposures: Any = None,
    clicks: Any = None,
    conversions: Any = None,
    every: str | timedelta = "1d",
    score_from: str | int | date | None = None,
    against: _commands.Settings | Sequence[_commands.Settings] = (),
    request: str | None = None,
    position: str | None = None,
    propensity: str | None = None,
    rank: str | Sequence[str] = (),
    report: str | PathLike[str] | None = None,
    overrides: Iterable[str] = (),
) -> Any:
    """Runs `postclick backtest`, whose flags these are. Settings and logs are given as for `replay`.

    The result is a table of the same kind as the rows, or an Arrow table for files. It has a row for each period and
    an `overall` one. `settings` is 0 for the first settings, and counts on through `against`. With `request`, each row
    is repeated for the logged order and for each ranking, which `by` names.
    """
    logs = {"joined": joined, "exposures": exposures, "clicks": clicks, "conversions": conversions}
    flags = {"every": every, "score-from": score_from, "request": request, "position": position}
    flags |= {"propensity": propensity, "report": str(report) if report else None}
    with _commands.command("backtest", settings, overrides, logs) as command:
        for other in [against] if isinstance(against, str | PathLike | Mapping) else against:
            command.add_settings("against", other)
        for flag, value in flags.items():
            command.add(flag, value)
        command.add("rank", [rank] if isinstance(rank, str) else list(rank))
        result = command.run()
    if any(variant["periods"][0]["steps"] == 0 for variant in [result, *result["against"]]):
        warnings.warn("the first period's model had taken no step; give a later score_from", stacklevel=2)
    return _tables.of_kind(exposures if joined is None else joined, _backtests.columns(result))
