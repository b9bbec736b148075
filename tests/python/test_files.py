"""Files that other libraries wrote give the model of the plain logs, to the bit."""

import datetime
import decimal

import fastavro
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

from harness import STREAMS


def assert_same_model(shop, directory, write, *settings):
    files = {name: directory / name for name in STREAMS}
    for name, path in files.items():
        write(shop.rows(name), path)
    shop.replay(directory / "model", *settings, **files)
    assert shop.predictions(directory / "model") == shop.predictions("model")


def cast(table, name, change):
    if name not in table.column_names:
        return table
    return table.set_column(table.column_names.index(name), name, change(table[name]))


@pytest.mark.parametrize(
    ("unit", "zone", "options"),
    [
        ("ms", "UTC", {"compression": "zstd"}),
        ("us", None, {"compression": "gzip", "data_page_version": "2.0", "row_group_size": 300}),
        ("ns", "Asia/Tokyo", {"compression": "brotli", "use_dictionary": False, "store_decimal_as_integer": True}),
        ("ns", None, {"compression": "lz4", "use_deprecated_int96_timestamps": True}),
    ],
)
def test_parquet_with_timestamps_decimals_dictionaries_and_nullable_floats(shop, tmp_path, unit, zone, options):
    def write(rows, path):
        table = pyarrow.Table.from_pylist(rows).append_column("nothing", pyarrow.nulls(len(rows), "string"))
        table = cast(table, "ts", lambda ms: ms.cast("timestamp[ms]").cast(pyarrow.timestamp(unit, zone)))
        table = cast(table, "price", lambda price: price.cast("string").cast(pyarrow.decimal128(12, 3)))
        table = cast(table, "item_id", lambda ids: ids.cast("string").dictionary_encode())
        table = cast(table, "request_id", lambda ids: ids.cast("float64"))
        pyarrow.parquet.write_table(table, path, **options)

    assert_same_model(shop, tmp_path, write)


def test_times_in_seconds_and_nulls_read_as_they_do_in_json(shop, tmp_path):
    rows = [row | {"brand": None, "price": None, "tags": None} for row in shop.rows("test")[:9]] + shop.rows("test")
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "rows")
    polars.DataFrame(rows).write_ndjson(tmp_path / "json")
    assert shop.predictions("model", tmp_path / "rows") == shop.predictions("model", tmp_path / "json")

    first = shop.rows("exposures")[0]
    second = first["ts"] // 1000 + 1
    click = pyarrow.table(
        {"ts": pyarrow.array([second], "timestamp[s]")} | {k: [first[k]] for k in first if "_id" in k}
    )
    pyarrow.parquet.write_table(click, tmp_path / "click")
    logs = ["--exposures", "exposures.jsonl", "--clicks", tmp_path / "click", "--conversions", "/dev/null"]
    assert f'"click_time":{second}000' in shop.run("join", "--config", "postclick.toml", *logs)


@pytest.mark.parametrize(
    ("codec", "time"),
    [("null", "timestamp-millis"), ("deflate", "timestamp-micros"), ("zstandard", "local-timestamp-micros")],
)
def test_avro_with_unions_decimals_and_timestamps(shop, tmp_path, codec, time):
    kinds = {
        "ts": {"type": "long", "logicalType": time},
        "price": ["null", {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 3}],
        "tags": {"type": "array", "items": ["long", "string"]},
    }

    def write(rows, path):
        fields = [{"name": name, "type": kinds.get(name, ["null", "long", "string"])} for name in rows[0]]
        for row in rows:
            row["ts"] *= 1 if time.endswith("millis") else 1000
            row["price"] = decimal.Decimal(str(row.get("price", 0)))
        with path.open("wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Event", "fields": fields}, rows, codec, 4000)

    assert_same_model(shop, tmp_path, write)


def with_dates(rows):
    frame = pandas.DataFrame(rows)
    return frame.assign(ts=pandas.to_datetime(frame.ts, unit="ms"), request_id=frame.request_id.astype(float))


@pytest.mark.parametrize(
    "write",
    [
        lambda rows, path: with_dates(rows).to_csv(path),
        lambda rows, path: with_dates(rows).to_csv(path, sep=";", decimal=",", index=False, encoding="utf-16"),
        lambda rows, path: with_dates(rows).to_json(path, orient="records", date_format="iso", indent=2),
        lambda rows, path: polars.DataFrame(rows).write_parquet(path),
        lambda rows, path: pyarrow.parquet.write_to_dataset(
            pyarrow.Table.from_pylist(rows), path, ["page"] * ("page" in rows[0])
        ),
    ],
)
def test_what_data_frames_write(shop, tmp_path, write):
    assert_same_model(shop, tmp_path, write)


def test_local_times_take_the_zone_of_the_settings(shop, tmp_path):
    def write(rows, path):
        frame = with_dates(rows)
        frame.assign(ts=frame.ts + datetime.timedelta(hours=8) * ("price" not in frame)).to_parquet(path)

    assert_same_model(shop, tmp_path, write, "click.timezone=Asia/Shanghai", "conversion.timezone=+08:00")


def test_other_libraries_read_what_predict_writes(shop, tmp_path):
    for name, read in (("scores.parquet", polars.read_parquet), ("scores.csv", polars.read_csv)):
        shop.run("predict", "--checkpoint", "model", "test.jsonl", "--output", tmp_path / name)
        assert read(tmp_path / name).to_dicts() == shop.predictions("model")


def test_a_parquet_bomb_is_refused(shop, tmp_path):
    table = pyarrow.table({"brand": ["a" * 200_000_000]})
    pyarrow.parquet.write_table(table, tmp_path / "bomb", compression="zstd", write_statistics=False)
    assert "past the limit" in shop.run("predict", "--checkpoint", "model", tmp_path / "bomb", code=1)
