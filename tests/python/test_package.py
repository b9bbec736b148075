"""The Python package, as `scripts/test` installs its wheel, and the two evaluators."""

import shutil
import signal
import subprocess
import sys
import time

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


@pytest.mark.parametrize("kind", [pandas.DataFrame, polars.DataFrame, pyarrow.Table.from_pylist])
def test_replay_on_tables_gives_the_model_of_the_command(shop, kind):
    logs = {name: kind(shop.rows(name)) for name in ("exposures", "clicks", "conversions")}
    trained = postclick.replay(shop.path / "postclick.toml", **logs)
    found = trained.predict(pandas.DataFrame(shop.rows("test")))
    np.testing.assert_allclose(found, pandas.DataFrame(shop.predictions("model")), rtol=1e-6)


def test_backtest_takes_paths_and_other_settings_and_gives_a_table(shop):
    logs = {name: shop.path / f"{name}.jsonl" for name in ("exposures", "clicks", "conversions")}
    settings = (shop.path / "postclick.toml").read_text()
    other = settings.replace("position = ", "# ")
    table = postclick.backtest(settings, **logs, every="100s", against=other, overrides=["join.disorder=1s"])
    assert table.select(["settings", "overall", "rows"]).to_pydict() == {
        "settings": [0, 0, 1, 1],
        "overall": [False, True] * 2,
        "rows": [2000] * 4,
    }
    assert table["ctr_logloss_change_low"][3].as_py() < table["ctr_logloss_change_high"][3].as_py()
    with pytest.raises(ValueError, match="nothing to score"):
        postclick.backtest(settings, **logs)


def test_backtest_warns_of_an_untrained_model_and_of_what_the_log_cannot_tell(shop):
    logs = {name: shop.path / f"{name}.jsonl" for name in ("exposures", "clicks", "conversions")}
    with pytest.warns(UserWarning) as warned:
        postclick.backtest(
            shop.path / "postclick.toml", **logs, every="100s", request="request_id", position="position"
        )
    said = [str(warning.message) for warning in warned]
    assert any("taken no step" in text for text in said)
    assert any("nothing to reorder" in text for text in said)


def test_ctrl_c_stops_training_and_leaves_a_checkpoint(shop, tmp_path):
    settings = {"edition": 3, "train": {"epochs": 1000, "batch": 4}, "features": {"item_id": "id"}}
    script = f"import postclick; postclick.replay({settings}, 'test.jsonl', checkpoint={str(tmp_path)!r}, "
    script += "overrides=['checkpoint.every=1ms'])"
    with subprocess.Popen([sys.executable, "-c", script], cwd=shop.path, stderr=subprocess.PIPE, text=True) as run:
        while not list(tmp_path.glob("ckpt-*")):
            assert run.poll() is None, run.stderr.read()
            time.sleep(0.01)
        run.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in run.communicate(timeout=180)[1]
    assert 0 < postclick.Checkpoint(tmp_path).step < 75_000


def test_the_example_goes_from_a_data_frame_to_a_decision():
    printed = subprocess.check_output([sys.executable, ROOT / "examples/decision.py"], text=True)
    assert "Rank by ctcvr * value." in printed
