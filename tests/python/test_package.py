"""The Python package, as `scripts/test` installs its wheel, and the two evaluators."""

import shutil
import subprocess
import sys

import numpy as np
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

import postclick
from harness import ROOT


@pytest.fixture(scope="module")
def checkpoint(shop):
    return postclick.Checkpoint(shop.path / "model")


def test_goals_and_values_are_columns_of_the_prediction(shop):
    goal = 'goals.again={time="ts",key=["request_id","item_id"]}'
    shop.replay("with-goal", goal, "conversion.value=item_id")
    found = postclick.Checkpoint(shop.path / "with-goal").predict(pandas.DataFrame(shop.rows("test")))
    expected = pandas.DataFrame(shop.predictions("with-goal"))
    assert list(found) == ["ctr", "cvr", "ctcvr", "value", "cvr_again"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_checkpoint_is_listed_and_inspected_as_by_the_command(shop, checkpoint):
    assert postclick.checkpoints(shop.path / "model") == [checkpoint.path]
    assert checkpoint.inspect() == shop.json("inspect", "--checkpoint", shop.path / "model")
    assert checkpoint.step == checkpoint.inspect()["steps"] > 0


@pytest.mark.parametrize("kind", [pandas.DataFrame, polars.DataFrame, pyarrow.Table.from_pylist])
def test_any_table_is_scored_and_evaluated_as_by_the_command(shop, checkpoint, kind):
    table, expected = kind(shop.rows("test")), shop.predictions("model")
    found = checkpoint.predict(table)
    assert type(found) is type(table)
    for task in ("ctr", "cvr", "ctcvr"):
        assert np.array_equal(np.asarray(found[task]), np.float32([row[task] for row in expected]))
    figures = shop.json("evaluate", "--checkpoint", shop.path / "model", "test.jsonl", "--group-by", "user_id")
    assert checkpoint.evaluate(table, group_by="user_id") == figures
    assert len(checkpoint.predict(table[:0])) == 0


def test_what_pandas_does_to_columns_makes_no_difference(shop, checkpoint):
    clean = pandas.DataFrame(shop.rows("test"))
    messy = clean.assign(
        user_id=clean.user_id.astype(float),
        item_id=[str(item) if at % 2 else item for at, item in enumerate(clean.item_id)],
        device=clean.device.astype("category"),
        tags=clean.tags.map(np.array),
        unrelated=object(),
    )
    messy = messy.rename(columns={"price": " Price"}).set_axis(clean.index + 100)
    assert checkpoint.predict(messy).equals(checkpoint.predict(clean).set_axis(messy.index))


def test_faults_are_exceptions_that_name_them(shop, checkpoint, tmp_path):
    table = pandas.DataFrame(shop.rows("test"))
    with pytest.raises(ValueError, match="row 2: `price`"):
        checkpoint.predict(table.assign(price=["cheap" if at == 2 else 1 for at in table.index]))
    with pytest.raises(ValueError, match="row 0: `click`"):
        checkpoint.evaluate(table.drop(columns="click"))
    with pytest.warns(UserWarning, match="`price` is missing from all"):
        checkpoint.predict(table.drop(columns="price"))
    with pytest.raises(ValueError, match="did you mean `item_id`"):
        checkpoint.embeddings("itemid")
    with pytest.raises(TypeError, match="not list"):
        checkpoint.predict([{}])
    with pytest.raises(OSError, match="holds no checkpoint"):
        postclick.Checkpoint(tmp_path)


def test_embeddings_are_those_of_the_export(shop, checkpoint, tmp_path):
    shop.run("export", "--checkpoint", "model", "--output", tmp_path)
    filters = [("feature", "=", "item_id"), ("table", "=", 0)]
    rows = pyarrow.parquet.read_table(tmp_path / "embeddings.parquet", filters=filters)
    # A record begins with its vector, and the shop's `model.dim` is rounded up to 8.
    exported = {row["id"]: row["embedding"][:8] for row in rows.to_pylist() if row["id"]}
    everything, zeros = checkpoint.embeddings("item_id"), [0.0] * 8
    assert dict(zip(everything.ids, everything.vectors.tolist(), strict=True)) == exported

    item = everything.ids[0]
    some = checkpoint.embeddings("item_id", [float(item), "inconnue é", None])
    assert some.vectors.tolist() == [exported[item], zeros, zeros] and some.known.tolist() == [True, False, False]


@pytest.mark.parametrize(
    "program", [[sys.executable, ROOT / "examples/evaluator.py"], [ROOT / "target/release/examples/evaluator"]]
)
def test_an_evaluator_scores_each_new_checkpoint(shop, tmp_path, program):
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(shop.rows("test")), tmp_path / "test.parquet")
    (tmp_path / "live").mkdir()
    with subprocess.Popen(
        ["timeout", "180", *program, "live", "test.parquet"], cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            for number, batch in enumerate([100, 200], 1):
                shop.replay(tmp_path / str(batch), f"train.batch={batch}")
                figures = shop.json("evaluate", "--checkpoint", tmp_path / str(batch), "test.jsonl")
                shutil.move(max((tmp_path / str(batch)).glob("ckpt-*")), tmp_path / f"live/ckpt-{number:010}")
                assert run.stdout.readline() == f"step {figures['steps']}: CVR AUC {figures['cvr']['auc']}\n"
        finally:
            run.terminate()
