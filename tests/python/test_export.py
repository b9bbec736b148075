"""What other programs make of an export and of a checkpoint, going by the docs."""

import json
import runpy
import shutil
import struct

import numpy as np
import onnx
import pyarrow.parquet
import pytest
import rocksdict
import safetensors.numpy
import xxhash

from harness import ROOT, overrides

ESTIMATORS = ("multi-dr", "base", "naive-ipw", "joint-dr")
ODD_ROWS = [
    {},
    {"device": " mobile ", "item_id": "1.0", "tags": "11, 20"},
    {"tags": "[11, 20]", "item_id": 1e0, "segment": -0.0},
    {"user_id": "unseen", "price": -1e30, "tags": []},
    {"price": 0, "tags": {"11": 0.5, "20": -700}},
]


Model = runpy.run_path(ROOT / "examples/exported_model.py")["Model"]


def exported(shop, tmp_path, model):
    rows = shop.rows("test") + ODD_ROWS
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    shop.run("export", "--checkpoint", model, "--output", tmp_path)
    return rows, shop.predictions(model, tmp_path / "rows.jsonl")


MODELS = [
    *((edition, f"model.estimator={name}") for edition in (1, 2, 3) for name in ESTIMATORS),
    *((3, f"model.network={name}") for name in ("cross", "mmoe")),
]


@pytest.mark.parametrize(("edition", "setting"), MODELS)
def test_onnxruntime_reproduces_predict(shop, tmp_path, edition, setting):
    name = f"export-{edition}-{setting}"
    settings = [f"edition={edition}", setting, "features.ts=number"]
    shop.replay(name, *settings, "embedding.admit=2", "embedding.ttl=2m")
    rows, expected = exported(shop, tmp_path, name)
    # The encoder of format 1 reads this key, and so fails on a model that it would misread.
    assert ("width" in json.loads((tmp_path / "manifest.json").read_text())) == (edition == 1)
    onnx.checker.check_model(tmp_path / "towers.onnx", full_check=True)
    found = Model(tmp_path).predict(rows)
    for task in ("ctr", "cvr", "ctcvr"):
        np.testing.assert_allclose(found[task], [row[task] for row in expected], rtol=0, atol=1e-5)


@pytest.mark.parametrize("edition", [1, 3])
def test_the_encoder_fails_clearly_unless_it_is_given_computed_values_and_words(shop, tmp_path, edition):
    computed = ['features.price={kind="number",expr="price*2"}', "features.device=text"]
    shop.replay(f"computed-{edition}", f"edition={edition}", *computed)
    shop.run("export", "--checkpoint", f"computed-{edition}", "--output", tmp_path)
    model, rows = Model(tmp_path), shop.rows("test")
    with pytest.raises(ValueError, match="computed"):
        model.predict(rows)
    found = model.predict([row | {"computed": {"price": row["price"] * 2, "device": [row["device"]]}} for row in rows])
    expected = [row["ctr"] for row in shop.predictions(f"computed-{edition}")]
    np.testing.assert_allclose(found["ctr"], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("edition", [1, 2, 3])
def test_the_encoder_reads_vectors_and_entries_and_a_model_of_one_label(shop, tmp_path, edition):
    rng = np.random.default_rng(1)
    rows = [
        {
            "look": (rng.normal(size=4) * 10.0 ** (at % 5)).tolist(),
            "params": [{"key": "city", "value": {"int_value": None, "string_value": f"c{at % 7}"}}],
            "pages": [{"id": at % 3}],
            "click": int(at % 7 < 2),
        }
        for at in range(600)
    ]
    rows += [{"click": 0}, {"click": 0, "look": [0, 0, 0, 0], "params": []}, {"click": 1, "look": "1,2,0,1e9"}]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "one.toml").write_text(
        f'edition = {edition}\njoined.conversion = ""\ntrain.batch = 32\n'
        '[features]\nlook = { kind = "vector", size = 4 }\n"params.city" = "id"\n"pages.0.id" = "id"\n'
    )
    model = ["--checkpoint", tmp_path / "model"]
    shop.run("replay", "--config", tmp_path / "one.toml", "--joined", tmp_path / "rows.jsonl", "--flush", *model)
    shop.run("export", *model, "--output", tmp_path / "export")
    found = Model(tmp_path / "export").predict(rows)
    expected = [row["ctr"] for row in shop.predictions(tmp_path / "model", tmp_path / "rows.jsonl")]
    assert list(found) == ["ctr"]
    np.testing.assert_allclose(found["ctr"], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("edition", [1, 2, 3])
def test_the_encoder_reads_crosses_histories_tables_and_counters_for_every_output(shop, tmp_path, edition):
    rng = np.random.default_rng(2)
    rows = [
        {
            "ts": 1_735_689_600_000 + 1000 * at,
            "user_id": f"u|{rng.integers(20)}",
            "item_id": int(rng.integers(60)),
            "look": rng.normal(size=4).tolist(),
            "seen": rng.integers(70, size=at % 5).tolist(),
            "click": at % 3 == 0,
            "conversion": at % 6 == 0,
            "conversion_cart": at % 9 == 0,
            "conversion_value": at % 50,
        }
        for at in range(2000)
    ]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "items.csv").write_text("item_id,brand,cost\n" + "".join(f"{i},b{i % 4},{i}.5\n" for i in range(50)))
    settings = [f"edition={edition}", f"tables.items.path={tmp_path}/items.csv", "joined.time=ts", "train.batch=64"]
    settings += ['features.lists={kind="cross",of=["seen","items.cost"]}']
    model = ["--checkpoint", tmp_path / "model"]
    training = ["--config", ROOT / "examples/everything.toml", "--joined", tmp_path / "rows.jsonl", "--flush"]
    shop.run("replay", *training, *model, *overrides(*settings))
    shop.run("export", *model, "--output", tmp_path / "export")
    rows = [*rows[:200], {}, {"item_id": 999, "user_id": "new", "seen": [999, 999]}, {"seen": {"3": -2, "4": 0.5}}]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    found = Model(tmp_path / "export").predict(rows)
    expected = shop.predictions(tmp_path / "model", tmp_path / "rows.jsonl")
    assert list(found) == list(expected[0]) == ["ctr", "cvr", "ctcvr", "value", "cvr_cart"]
    for output, values in found.items():
        np.testing.assert_allclose(values, [row[output] for row in expected], rtol=2e-5, atol=1e-5)


def test_the_safetensors_are_the_same_towers(shop, tmp_path):
    shop.replay("towers-alone", "edition=1")
    rows, expected = exported(shop, tmp_path, "towers-alone")
    model, tensors = (
        Model(tmp_path),
        safetensors.numpy.load_file(tmp_path / "towers.safetensors"),
    )
    for name, tower in model.manifest["towers"].items():
        values = np.stack([model.encode(row, tower["table"], model.manifest["width"]) for row in rows])[
            :, : tower["widths"][0]
        ]
        for layer in range(len(tower["widths"]) - 1):
            values = (np.maximum(values, 0) if layer else values) @ tensors[f"{name}.{layer}.weight"].T
            values += tensors[f"{name}.{layer}.bias"]
        np.testing.assert_allclose(1 / (1 + np.exp(-values[:, 0])), [row[name] for row in expected], rtol=0, atol=1e-5)


def test_embeddings_have_the_users_own_ids_and_rocksdict_reads_them(shop, tmp_path):
    exported(shop, tmp_path, "model")
    table = pyarrow.parquet.read_table(tmp_path / "embeddings.parquet").to_pylist()
    items = {row["id"]: row["embedding"] for row in table if (row["feature"], row["table"]) == ("item_id", 0)}
    assert items.keys() - {""} == {str(row["item_id"]) for row in shop.rows("exposures")}

    copy = shutil.copytree(max((shop.path / "model").glob("ckpt-*")), tmp_path / "copy")
    database = rocksdict.Rdict(
        str(copy), rocksdict.Options(raw_mode=True), access_type=rocksdict.AccessType.read_only()
    )
    width = json.loads((tmp_path / "manifest.json").read_text())["record"]["width"]
    for item, embedding in items.items():
        key = b"e/" + bytes([xxhash.xxh3_64_intdigest(item.encode()) >> 56, 0]) + b"item_id\0" + item.encode()
        assert list(struct.unpack_from(f"<{width}f", database[key], 12)) == embedding


def test_an_export_replaces_an_earlier_one_but_no_other_manifest(shop, tmp_path):
    for _ in range(2):
        shop.run("export", "--checkpoint", "model", "--output", tmp_path)
    (tmp_path / "manifest.json").write_text("{}")
    assert "not an export's" in shop.run("export", "--checkpoint", "model", "--output", tmp_path, code=2)
    assert (tmp_path / "manifest.json").read_text() == "{}"
