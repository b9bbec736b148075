"""Kafka records that other libraries wrote give the model of the plain logs, to the bit."""

import importlib
import io
import itertools
import json
import subprocess
import sys

import confluent_kafka
import fastavro
import pytest
from registry import CREDENTIALS, Registry

from harness import ROOT, STREAMS, overrides

TOPICS = itertools.count()


@pytest.fixture
def registry():
    with Registry() as registry:
        yield registry
        registry.shutdown()


def connection(registry):
    user, password = CREDENTIALS.split(":")
    return [f"registry.url={registry.url}", f"registry.username={user}", f"registry.password={password}"]


def framed(registry, schema, kind="AVRO"):
    registry.schemas.append({"schema": schema, "schemaType": kind})
    return b"\0" + len(registry.schemas).to_bytes(4)


class Topics:
    def __init__(self, shop, brokers, directory):
        self.shop, self.brokers, self.model = shop, brokers, directory / "model"
        self.prefix = f"t{next(TOPICS)}."
        self.settings = [f"{name[:-1]}.topic={self.prefix}{name}" for name in STREAMS]

    def send(self, record):
        """`record` makes the producer's arguments from a stream's name and one of its rows."""
        producer = confluent_kafka.Producer({"bootstrap.servers": self.brokers, "enable.idempotence": True})
        rows = [(name, row) for name in STREAMS for row in self.shop.rows(name)]
        for name, row in sorted(rows, key=lambda pair: pair[1]["ts"]):
            arguments = {"topic": name} | record(name, row)
            producer.produce(self.prefix + arguments.pop("topic"), **arguments)
        assert producer.flush(60) == 0

    def command(self, name, *settings):
        return [name, "--config", "postclick.toml", "--brokers", self.brokers, *overrides(*self.settings, *settings)]

    def train(self, *settings):
        return [*self.command("train", *settings), "--stop-at-end", "--flush", "--checkpoint", self.model]

    def assert_same_model(self, *settings):
        summary = self.shop.json(*self.train(*settings))
        assert self.shop.predictions(self.model) == self.shop.predictions("model")
        return summary


@pytest.fixture
def topics(shop, brokers, tmp_path):
    return Topics(shop, brokers, tmp_path)


def avro_schema(row, **aliases):
    kinds = {"price": "double", "tags": {"type": "array", "items": ["long", "string"]}}
    fields = [{"name": k, "type": kinds.get(k, ["long", "string"]), "aliases": aliases.get(k, [])} for k in row]
    return {"type": "record", "name": "Event", "fields": fields}


def avro(schema, row):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, row)
    return out.getvalue()


def test_avro_with_an_evolving_schema_outlasts_an_outage_of_the_registry(shop, topics, registry):
    frames = {}

    def record(name, row):
        if row["ts"] % 2:
            row = {"added": 1, "product": row.pop("item_id")} | row
        schema = avro_schema(row, product=["item_id"])
        if (text := json.dumps(schema)) not in frames:
            frames[text] = framed(registry, text)
        return {"value": frames[text] + avro(schema, row)}

    topics.send(record)
    assert "registry.password" in shop.run(*topics.train(*connection(registry), "registry.password=wrong"), code=1)
    registry.up = False
    with shop.start(*topics.train(*connection(registry))) as run:
        assert any("waiting for it, and nothing is lost" in line for line in run.stderr)
        registry.up = True
        assert run.wait(180) == 0
    assert set(registry.fetched) == set(range(1, len(frames) + 1))
    assert len(registry.fetched) <= len(frames) * len(STREAMS)
    assert shop.predictions(topics.model) == shop.predictions("model")


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """Classes that protoc made from our schemas."""
    out, names = tmp_path_factory.mktemp("protoc"), [name[:-1] for name in STREAMS]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT}/schemas", f"--python_out={out}"]
    subprocess.run([*protoc, *(f"{name}.proto" for name in names)], check=True)
    sys.path.append(str(out))
    return {f"{name}s": getattr(importlib.import_module(f"{name}_pb2"), name.title()) for name in names}


def protobuf(kind, row):
    text = {k: [*map(str, v)] if k == "tags" else v if k == "price" else str(v) for k, v in row.items() if k != "ts"}
    message = kind(**text)
    message.ts.FromMilliseconds(row["ts"])
    return message.SerializeToString()


def test_protobuf_of_three_kinds_in_one_topic(topics, registry, messages):
    schemas = {name: (ROOT / f"schemas/{name[:-1]}.proto").read_text() for name in STREAMS}
    frames = {name: framed(registry, schema, "PROTOBUF") + b"\0" for name, schema in schemas.items()}
    topics.send(lambda name, row: {"topic": "all", "value": frames[name] + protobuf(messages[name], row)})
    topics.settings = [f"{name[:-1]}.topic={topics.prefix}all" for name in STREAMS]
    kinds = [f"{name[:-1]}.where.$type=postclick.{name[:-1].title()}" for name in STREAMS]
    topics.assert_same_model(*connection(registry), *kinds)


def test_a_header_may_name_the_schema_by_its_guid(topics, registry, messages):
    ids = {}
    for name in STREAMS:
        framed(registry, (ROOT / f"schemas/{name[:-1]}.proto").read_text(), "PROTOBUF")
        ids[name] = {"__value_schema_id": b"\1" + len(registry.schemas).to_bytes(16) + b"\0"}
    topics.send(lambda name, row: {"value": protobuf(messages[name], row), "headers": ids[name]})
    topics.assert_same_model(*connection(registry))


def test_one_id_in_three_contexts_with_soft_deleted_references(shop, topics, registry):
    schemas = {name: avro_schema(shop.rows(name)[0]) for name in STREAMS}
    for name, schema in schemas.items():
        registry.deleted[name] = {"schema": json.dumps(schema)}
        references = [{"name": "Event", "subject": name, "version": 1}]
        registry.contexts[f"{topics.prefix}{name}-value"] = {"schema": '["Event"]', "references": references}
    topics.send(lambda name, row: {"value": b"\0\0\0\0\1" + avro([schemas[name]], row)})
    topics.assert_same_model(*connection(registry))


def test_a_schema_that_cannot_be_read_rejects_only_its_records(shop, topics, registry):
    frame = framed(registry, "message {", "PROTOBUF")
    topics.send(lambda name, row: {"value": (frame if name == "conversions" else b"") + json.dumps(row).encode()})
    summary = shop.json(*topics.train(*connection(registry)))
    assert summary["conversions"]["rejected"] == len(shop.rows("conversions"))
    assert summary["exposures"]["trained"] == len(shop.rows("exposures"))


def test_bare_records_with_local_schema_files(topics, messages, tmp_path):
    schema = avro_schema(topics.shop.rows("clicks")[0])
    (tmp_path / "click.avsc").write_text(json.dumps(schema))
    topics.send(lambda name, row: {"value": avro(schema, row) if name == "clicks" else protobuf(messages[name], row)})
    files = [f"click.schema={tmp_path}/click.avsc", f"exposure.schema={ROOT}/schemas/exposure.proto"]
    topics.assert_same_model(*files, "conversion.format=protobuf")


def test_the_time_and_keys_may_be_in_the_envelope_and_a_kind_in_two_topics(topics):
    def record(name, row):
        if name != "clicks":
            return {"value": json.dumps(row)}
        envelope = {"timestamp": row["ts"], "key": row["request_id"].to_bytes(8), "value": "{}"}
        return envelope | {"topic": f"clicks{row['ts'] % 2}", "headers": {"item": str(row["item_id"])}}

    topics.send(record)
    both = json.dumps([f"{topics.prefix}clicks{half}" for half in (0, 1)])
    names = ["click.rename.$key=request_id", "click.rename.$headers.item=item_id"]
    topics.assert_same_model(f"click.topic={both}", "click.time=$timestamp", *names)


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_other_libraries_and_postclick_read_what_produce_writes(shop, topics, registry, messages, kind):
    logs = [part for name in STREAMS for part in (f"--{name}", f"{name}.jsonl")]
    formats = [f"{name[:-1]}.format={kind}" for name in STREAMS]
    shop.run(*topics.command("produce", *connection(registry), *formats), *logs, "--partitions", 1)
    topics.assert_same_model(*connection(registry))

    consumer = confluent_kafka.Consumer({"bootstrap.servers": topics.brokers, "group.id": topics.prefix})
    consumer.assign([confluent_kafka.TopicPartition(f"{topics.prefix}clicks", 0, 0)])
    record, first = consumer.poll(60).value(), min(shop.rows("clicks"), key=lambda row: row["ts"])
    consumer.close()
    if kind == "avro":
        schema = json.loads(registry.schemas[int.from_bytes(record[1:5]) - 1]["schema"])
        item = fastavro.schemaless_reader(io.BytesIO(record[5:]), schema)["item_id"]
    else:
        item = messages["clicks"].FromString(record[6:]).item_id
    assert item == str(first["item_id"])
