import json
import re

from blast_agent.links.sparkplug.payload import METRICS
from tests.support.commands import ROOT
from tests.support.schema import DEFINITIONS, validate

PAGE = (ROOT / "docs" / "mqtt.md").read_text()


def test_each_json_topic_has_an_example_that_fits_the_schema():
    examples = dict(re.findall(r"### (\w+)\n\n```json\n(.*?)```", PAGE, re.DOTALL))
    assert examples.keys() == DEFINITIONS.keys() - {"time", "kind"}
    for topic, example in examples.items():
        validate(topic, json.loads(example))


def test_every_metric_is_described():
    names = [name.rpartition("/")[2] for name in METRICS if name != "bdSeq"]
    assert [name for name in names if f"{name}`" not in PAGE] == []
