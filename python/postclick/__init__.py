"""Reads postclick's checkpoints, with the same code as the command.

Rows or arguments that are at fault raise `ValueError`. A missing or damaged checkpoint raises `OSError`.
"""

import json
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postclick import _native, _tables

__all__ = ["Checkpoint", "Embeddings", "checkpoints", "follow"]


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
