"""The JSON Schemas accept what the binary accepts and refuse what it refuses, and so does the OpenAPI description."""

import json
import re
import tomllib
import urllib.error
import urllib.request

import jsonschema
import openapi_spec_validator
import pytest

from harness import ROOT

VALUES = [None, "", "x", "7", 7, 7.5, -1, True, "NaN", "2024-05-01T10:00:00Z"]
VALUES += [[], [1, "a"], [[1]], {"a": 2}, {"a": "b"}]
FIELDS = {
    "exposure": ["ts", "item_id", "user_id", "tags", "price", "other"],
    "click": ["ts", "item_id"],
    "conversion": ["ts", "request_id"],
}


def validator(name):
    schema = json.loads((ROOT / f"schemas/{name}.schema.json").read_text())
    return jsonschema.validators.validator_for(schema)(schema)


def test_an_event_fits_its_schema_exactly_when_it_is_not_rejected(shop, tmp_path):
    invalid, files = [], {}
    for kind, fields in FIELDS.items():
        events, schema = shop.rows(f"{kind}s"), validator(kind)
        assert all(map(schema.is_valid, events))
        changed = [events[0] | {field: value} for field in fields for value in VALUES]
        invalid += [json.dumps(event) for event in changed if not schema.is_valid(event)]
        files[f"{kind}s"] = tmp_path / f"{kind}s.jsonl"
        files[f"{kind}s"].write_text("".join(json.dumps(event) + "\n" for event in events + changed))
    shop.replay(tmp_path / "model", f"rejected.file={tmp_path}/rejected.jsonl", **files)
    assert len(invalid) > 50
    assert [rejected["event"] for rejected in shop.rows(tmp_path / "rejected")] == invalid


@pytest.mark.parametrize(
    ("addition", "valid"),
    [
        ("", True),
        ('max_wait = "1h30m"\n[kafka]\nretries = 3\n[embedding]\nmemory = "1.5GiB"', True),
        ('[joined]\nwhere = { a = 1, b = ["x"] }\nnull = "NA"', True),
        ('[features.colour]\nkind = "ids"\ndim = 3', True),
        ('[features.colour]\nkind = "picture"', False),
        ('max_wait = "5"', False),
        ("sed = 1", False),
        ('[joined]\nkey = "a"', False),
    ],
)
def test_settings_fit_their_schema_when_they_are_accepted(shop, tmp_path, addition, valid):
    settings = (shop.path / "postclick.toml").read_text() + addition
    assert validator("settings").is_valid(tomllib.loads(settings)) == valid
    (tmp_path / "postclick.toml").write_text(settings)
    flags = ["--config", tmp_path / "postclick.toml", "--checkpoint", tmp_path / "model"]
    shop.run("replay", *flags, "--joined", "test.jsonl", code=0 if valid else 2)


def answer(url, body=None):
    try:
        reply = urllib.request.urlopen(url, body and json.dumps(body).encode())
    except urllib.error.HTTPError as refusal:
        reply = refusal
    with reply:
        return json.load(reply)


def test_the_openapi_description_is_valid_and_fits_the_replies(shop):
    with shop.start("serve", "--checkpoint", "model", "--listen", "127.0.0.1:0") as server:
        try:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+", line)))
            description = answer(f"{url}/openapi.json")
            replies = {
                "Reply": answer(f"{url}/v1/predict", {"rows": shop.rows("test"), "explain": True}),
                "RankReply": answer(f"{url}/v1/rank", {"rows": shop.rows("test"), "explore": 1, "explain": True}),
                "Model": answer(f"{url}/v1/model"),
                "Error": answer(f"{url}/v1/predict", {"rows": [{"user_id": []}]}),
            }
        finally:
            server.terminate()
    openapi_spec_validator.validate(description)
    for name, reply in replies.items():
        schema = description["components"]["schemas"][name]
        jsonschema.validate(reply, schema | {"components": description["components"]})
        assert reply.keys() <= schema["properties"].keys()
