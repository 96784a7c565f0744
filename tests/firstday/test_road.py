"""Real footage, from `fit` to a subscriber: an empty road, which a car enters at frame 58."""

from tests.support.broker import Subscriber, any_broker
from tests.support.commands import json_lines, run


def test_the_alarm_reaches_a_subscriber_from_either_form_of_bundle(data, tmp_path):
    video = data / "road/video.avi"
    run("blast-train", "fit", f"{video}#frames=0:40", "--fps", 30, "-o", tmp_path / "road.npz")
    run("blast-train", "export", tmp_path / "road.npz", "-o", tmp_path / "road.onnx")
    for form in ("npz", "onnx"):
        replayed = json_lines(run("blast-agent", "replay", tmp_path / f"road.{form}", video, "--json").stdout)
        with any_broker(tmp_path) as broker, Subscriber(broker.port, f"blast/{form}/alarm") as scada:
            (config := tmp_path / "road.yaml").write_text(
                f"device_id: {form}\nbundle: road.{form}\nstate_dir: state-{form}\nblind_after_s: 60\n"
                f"source: {{uri: '{video}', fps: 30}}\nmqtt: {{host: 127.0.0.1, port: {broker.port}}}\n"
            )
            printed = json_lines(run("blast-agent", "run", "--config", config).stdout)
            scada.wait("#", len(printed))
        received = scada.json("#")
        assert received == printed
        for alarm in (replayed[0], received[0]):
            assert (alarm["kind"], alarm["event"]) == ("process", "raised")
            assert 58 <= alarm["frame"] <= 64
        assert received[0]["bundle_id"] == replayed[0]["bundle_id"]
