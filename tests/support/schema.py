"""Checking payloads against the published JSON Schema."""

import json

from jsonschema import Draft202012Validator

from tests.support.commands import ROOT

DEFINITIONS = json.loads((ROOT / "docs" / "mqtt.schema.json").read_text())["$defs"]


def validate(topic, payload):
    """Stricter than the schema, which leaves room to grow: a key that it does not list is an error."""
    Draft202012Validator({"$defs": DEFINITIONS, "$ref": f"#/$defs/{topic}"}).validate(payload)
    assert payload.keys() <= DEFINITIONS[topic]["properties"].keys()
