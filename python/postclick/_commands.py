"""Runs the commands that train, with settings and tables that are in memory."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from postclick import _native, _tables

Settings = str | os.PathLike[str] | Mapping[str, Any]


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_members(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=os.fspath)


def _members(table: Mapping[str, Any]) -> Iterator[str]:
    return (f"{_toml(key)} = {_toml(value)}" for key, value in table.items() if value is not None)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


class Command:
    """The arguments of one command. What is not a file yet is written to `folder`."""

    def __init__(self, name: str, folder: Path) -> None:
        self.arguments = [name]
        self.folder = folder

    def add(self, flag: str, values: Any) -> None:
        """Adds the flag for one value, for each of a list, or not at all for None."""
        for value in [] if values is None else values if isinstance(values, list | tuple) else [values]:
            self.arguments.append(f"--{flag}={_spelled(value)}")

    def add_settings(self, flag: str, settings: Settings) -> None:
        """Text with a line break or an equals sign in it is TOML, unless there is such a file."""
        if isinstance(settings, Mapping):
            text = "\n".join(_members(settings))
        elif isinstance(settings, str) and {"\n", "="} & set(settings) and not os.path.exists(settings):
            text = settings
        else:
            self.add(flag, settings)
            return
        path = self.folder / f"{flag}-{len(self.arguments)}.toml"
        path.write_text(text, encoding="utf-8")
        self.add(flag, path)

    def add_log(self, flag: str, log: Any) -> None:
        if log is None or _is_path(log) or (isinstance(log, list | tuple) and all(map(_is_path, log))):
            self.add(flag, log)
            return
        path = self.folder / f"{flag}.parquet"
        batches = _tables.batches(log, lambda columns: [True] * len(columns))
        if batches:
            pyarrow.parquet.write_table(pa.Table.from_batches(batches).remove_column(0), path)
        self.add(flag, path if batches else os.devnull)

    def run(self) -> dict[str, Any]:
        return dict(json.loads(_native.run(self.arguments)))


def _spelled(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"{value // timedelta(milliseconds=1)}ms"
    if isinstance(value, datetime):
        return value.isoformat()
    return str(os.fspath(value) if _is_path(value) else value)


@contextmanager
def command(name: str, settings: Settings, overrides: Iterable[str], logs: Mapping[str, Any]) -> Iterator[Command]:
    with tempfile.TemporaryDirectory(prefix="postclick-") as folder:
        built = Command(name, Path(folder))
        built.add_settings("config", settings)
        built.add("set", list(overrides))
        for flag, log in logs.items():
            built.add_log(flag, log)
        yield built
