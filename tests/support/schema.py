"""Checking payloads against the published JSON Schema."""

import json

from jsonschema import Draft202012Validator

from tests.support.commands import ROOT

DEFINITIONS = json.loads((ROOT / "docs" / "mqtt.schema.json").read_text())["$defs"]


def validate(topic, payload):
    """Check `payload` against the schema of `topic`. Unlike the schema, this also refuses a key that is not listed."""
    Draft202012Validator({"$defs": DEFINITIONS, "$ref": f"#/$defs/{topic}"}).validate(payload)
    assert payload.keys() <= DEFINITIONS[topic]["properties"].keys()
