"""Live cameras, and each failure that users of such agents have reported."""

import base64
import json
import shutil
import subprocess
from contextlib import ExitStack, closing

import av
import numpy as np
import psutil
import pytest
from PIL import Image

from blast_agent.errors import InputError
from blast_agent.sources import SourceSettings, open_source
from blast_agent.sources.capture import Capture, supervisor
from blast_agent.sources.live.genicam import _pixels
from blast_agent.sources.live.v4l2 import _Decoder
from blast_agent.sources.live.v4l2_driver import Format
from tests.service.rig import Rig
from tests.sources.devices import DigestServer, MjpegServer, RtspServer, build_fake_v4l2, simulated_genicam
from tests.sources.samples import read, video
from tests.support.broker import Subscriber, any_broker, free_port, wait_for
from tests.support.bundles import scene, small_bundle
from tests.support.commands import ROOT, json_lines, run
from tests.support.needs import program

# The fake driver makes a camera of any character device, and marks its frames with the minor number.
VIDEO_0, VIDEO_1 = ("/dev/zero", 5), ("/dev/full", 7)
WORDS = np.arange(96, dtype=np.uint8).view("<u2").reshape(6, 8)


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    return build_fake_v4l2(tmp_path_factory.mktemp("driver"))


@pytest.fixture
def usb(driver, tmp_path, monkeypatch):
    """The stable path of a thermal core whose default format is an 8-bit picture."""
    monkeypatch.setenv("LD_PRELOAD", str(driver))
    monkeypatch.setenv("FAKE_V4L2_FORMATS", "YU12Y16 ")
    monkeypatch.setenv("FAKE_V4L2_UNPLUGGED", str(tmp_path / "unplugged"))
    (tmp_path / "usb-core").symlink_to(VIDEO_0[0])
    return tmp_path / "usb-core"


@pytest.fixture
def rig(tmp_path):
    with closing(Rig(tmp_path)) as rig:
        yield rig


def first_frame(uri, **options):
    with Capture(SourceSettings(uri=str(uri), **options), 25) as camera:
        frame = wait_for(lambda: camera.read(0.1) or camera.problem)
        assert not isinstance(frame, str), frame
        return frame


def test_sixteen_bit_frames_are_asked_for_and_get_their_shape_without_telemetry(usb):
    """opencv/opencv 27166: the driver gives one flat run of bytes."""
    pixels = first_frame(usb, telemetry_rows=2).pixels
    assert pixels.shape == (4, 8)
    np.testing.assert_array_equal(pixels[1:], WORDS[1:4], strict=True)


@pytest.mark.parametrize(
    ("formats", "options", "shape", "dtype"),
    [
        ("YUYV", {}, (6, 8, 3), "uint8"),
        ("YUYVGREY", {}, (6, 8), "uint8"),
        ("YU12YUYV", {"dtype": "uint16"}, (6, 8), "uint16"),
    ],
)
def test_other_usb_cameras(usb, monkeypatch, formats, options, shape, dtype):
    monkeypatch.setenv("FAKE_V4L2_FORMATS", formats)
    pixels = first_frame(usb, **options).pixels
    assert (pixels.shape, pixels.dtype) == (shape, dtype)


def probe(uri):
    done = run("blast-agent", "probe", uri, "--json")
    return json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(("fps", "granted"), [(50, "MJPG, 8×6 pixels at 50"), (9, "YUYV, 8×6 pixels at 9")])
def test_mjpeg_is_taken_only_where_the_rate_needs_it(usb, monkeypatch, tmp_path, fps, granted):
    monkeypatch.setenv("FAKE_V4L2_FORMATS", "YUYVMJPG")
    monkeypatch.setenv("FAKE_V4L2_PLAIN_FPS", "9")
    Image.new("RGB", (8, 6), "grey").save(tmp_path / "frame.jpg")
    monkeypatch.setenv("FAKE_V4L2_FRAME", str(tmp_path / "frame.jpg"))
    report, said = probe(f"{usb}#fps={fps}&frames=0:2")
    assert report["fps"] == fps and f"grants {granted} frames/s" in said


@pytest.mark.parametrize(("formats", "padding"), [("GREYY10 ", 0), ("GREYY12 ", 6), ("Y16 ", 48)])
def test_ten_and_twelve_bits_and_padded_buffers(usb, monkeypatch, formats, padding):
    monkeypatch.setenv("FAKE_V4L2_FORMATS", formats)
    monkeypatch.setenv("FAKE_V4L2_PADDING", str(padding))
    sent = np.arange(6 * (16 + padding)).astype(np.uint8).view("<u2").reshape(6, -1)[:, :8]
    np.testing.assert_array_equal(first_frame(usb).pixels[1:], sent[1:], strict=True)


@pytest.mark.parametrize(
    ("fourcc", "name"), [(b"YU12", "yuv420p"), (b"NV12", "nv12"), (b"YUYV", "yuyv422"), (b"BGR3", "bgr24")]
)
@pytest.mark.parametrize("width", [8, 14])
def test_padded_colour_comes_as_ffmpeg_gives_it(fourcc, name, width):
    whole = av.VideoFrame.from_ndarray(np.random.default_rng(0).integers(0, 256, (6, 14, 3), np.uint8), "rgb24")
    data = whole.reformat(format=name).to_ndarray().tobytes()
    stride = 14 * {"yuyv422": 2, "bgr24": 3}.get(name, 1)
    decoder = _Decoder("camera", Format(fourcc, 6, width, stride), None)
    expected = whole.reformat(format=name).to_ndarray(format="rgb24")[:, :width]
    np.testing.assert_allclose(decoder.pixels(data + bytes(9))[:, :-2], expected[:, :-2], atol=3)
    assert decoder.pixels(data[:-stride]) is None


def test_motion_jpeg_and_a_format_that_is_left_to_ffmpeg(usb, monkeypatch, tmp_path):
    monkeypatch.setenv("FAKE_V4L2_FORMATS", "YV12")
    assert first_frame(usb).pixels.shape == (6, 8, 3)
    Image.new("RGB", (8, 6), (200, 100, 50)).save(tmp_path / "frame.jpg")
    monkeypatch.setenv("FAKE_V4L2_FORMATS", "MJPG")
    monkeypatch.setenv("FAKE_V4L2_FRAME", str(tmp_path / "frame.jpg"))
    np.testing.assert_allclose(first_frame(usb).pixels[3, 3], (200, 100, 50), atol=4)


def test_a_packed_deep_format_is_named(usb, monkeypatch):
    monkeypatch.setenv("FAKE_V4L2_FORMATS", "GREYY10P")
    report, said = probe(f"{usb}#frames=0:2")
    assert report["dtype"] == "uint8" and "Y10P" in said


@pytest.mark.parametrize("uncounted", "01")
def test_frames_that_the_driver_drops_are_counted_and_a_rate_that_it_ignores_is_not_believed(
    usb, monkeypatch, uncounted
):
    monkeypatch.setenv("FAKE_V4L2_DROP", "5")
    monkeypatch.setenv("FAKE_V4L2_UNCOUNTED", uncounted)
    report, said = probe(f"{usb}#frames=0:21&fps=100")
    assert (report["frames"], report["dropped"], report["fps"]) == (17, 4, 50)
    assert report["duration_s"] == pytest.approx(0.4) and "not at the 100" in said


def test_a_size_that_the_driver_does_not_grant_is_reported(usb):
    assert "gives frames of 6x8" in run("blast-agent", "probe", f"{usb}#shape=120x160", status=2).stderr


def test_read_and_release_hang_and_the_camera_returns_under_another_number(usb, rig):
    """mjpg-streamer 372, harvesters 375 and motionpie 176."""
    small_bundle(rig.folder / "core.npz", shape=(6, 8))
    rig.start(source={"uri": "usb-core"}, bundle="core.npz", blind_after_s=2)
    rig.until(lambda: rig.live()["frames"] > 0)
    (hung,) = readers(rig.process.pid)
    (rig.folder / "unplugged").touch()
    rig.until(lambda: "has not answered" in rig.log and rig.live()["state"] == "blind")
    seen = rig.live()["frames"]
    usb.unlink()
    usb.symlink_to(VIDEO_1[0])
    (rig.folder / "unplugged").unlink()
    rig.until(lambda: rig.live()["frames"] > seen and rig.live()["state"] != "blind")
    rig.event("blind cleared")
    assert not hung.is_running()
    (reader,) = readers(rig.process.pid)
    held = {path.readlink() for path in (rig.folder / f"/proc/{reader.pid}/fd").iterdir()}
    assert VIDEO_1[0] in map(str, held) and VIDEO_0[0] not in map(str, held)


def test_a_shutter_freeze_and_then_an_offset_raise_no_alarm_and_hide_no_fault(tmp_path):
    """danjulio/lepton 12, all the way from `record` through `fit` to `replay`."""
    pytest.importorskip("torch")
    video(tmp_path / "good.mkv", scene(1000))
    run("blast-agent", "record", tmp_path / "good.mkv", "-o", tmp_path / "good.blast")
    run("blast-train", "fit", tmp_path / "good.blast", "-o", tmp_path / "b.npz")
    frames = scene(800, faults=[(650, 800)], seed=2)
    frames[200:300] = frames[200]
    frames[300:] += 20
    video(tmp_path / "build.mkv", frames)
    done = run("blast-agent", "replay", tmp_path / "b.npz", tmp_path / "build.mkv", "--json")
    raised = [event for event in json_lines(done.stdout) if event["event"] == "raised"]
    assert [(event["kind"], event["frame"] >= 650) for event in raised] == [("process", True)]


def test_an_rtsp_server_is_frozen_killed_and_restarted(rig):
    with (
        closing(RtspServer(rig.folder)) as server,
        any_broker(rig.folder) as broker,
        Subscriber(broker.port, "blast/#") as scada,
    ):
        server.start()
        rig.start(source={"uri": server.url}, blind_after_s=None, mqtt={"host": "127.0.0.1", "port": broker.port})
        rig.until(lambda: rig.live()["frames"] > 0 and rig.live()["state"] != "blind")
        for fail, mend in ((server.freeze, server.thaw), (server.close, server.start)):
            count = rig.edges.count("blind raised") + 1
            fail()
            assert f"127.0.0.1:{server.port}" in rig.event("blind raised", count)["cause"]
            if fail == server.freeze:  # Thaw it only once a new reader is waiting for its answer.
                rig.until(lambda: "has not answered" in rig.log)
            mend()
            rig.event("blind cleared", count)
            seen = rig.live()["frames"]
            rig.until(lambda seen=seen: rig.live()["frames"] > seen + 10)
        shown = json.dumps(rig.live())
        commands = [child.cmdline() for child in psutil.Process(rig.process.pid).children()]
        assert rig.stop() == 0
        assert scada.wait("blast/cell/alarm", 4)
        told = [
            rig.log,
            rig.events,
            shown,
            commands,
            [scada.payloads(f"blast/cell/{t}") for t in ("alarm", "state", "telemetry")],
        ]
        assert f"127.0.0.1:{server.port}" in rig.log
        assert server.PASSWORD not in str(told)


def test_the_camera_comes_back_while_the_stream_is_being_opened(tmp_path):
    """opencv/opencv 22677."""
    with closing(RtspServer(tmp_path)) as server:
        server.start()
        server.freeze()
        with Capture(SourceSettings(uri=server.url), 25) as camera:
            wait_for(lambda: _is_connected_to(server.port))
            assert camera.read(0.2) is None
            server.thaw()
            assert wait_for(lambda: camera.read(0.1)).pixels.shape == (24, 32, 3)
            assert camera.problem is None


def readers(pid=None):
    return [child for child in psutil.Process(pid).children() if supervisor.WORKER[-1] in child.cmdline()]


def _is_connected_to(port):
    return any(link.raddr and link.raddr.port == port for reader in readers() for link in reader.net_connections())


def test_a_silent_web_camera_is_reopened_and_time_goes_on(monkeypatch):
    monkeypatch.setattr(supervisor, "STALL_S", 0.5)
    with MjpegServer() as server, Capture(SourceSettings(uri=server.url), 25) as camera:
        before = wait_for(lambda: camera.read(0.1))
        began = camera.captured
        server.sending.clear()
        wait_for(lambda: camera.read(0.1) is None and camera.restarts)
        assert "has not answered" in camera.problem
        server.sending.set()
        after = wait_for(lambda: camera.read(0.1))
        assert camera.fps is None  # MJPEG states none, and FFmpeg's guess of 25 must not be believed.
        assert after.number > before.number
        assert after.time_s - before.time_s == pytest.approx(camera.captured - began, abs=0.5)


def test_a_password_reaches_the_camera_and_no_message():
    with MjpegServer(status=403) as server:
        url = server.url.replace("//", "//admin:p%40ss-word@") + "?token=hush"
        done = run("blast-agent", "probe", url, status=2)
    assert server.logins[-1] == "Basic " + base64.b64encode(b"admin:p@ss-word").decode()
    assert "403" in done.stderr and f"127.0.0.1:{server.server_port}/stream" in done.stderr
    assert "ss-word" not in done.stderr and "hush" not in done.stderr


@pytest.mark.parametrize("named", ["127.0.0.1", "other.example"])
@pytest.mark.parametrize("scheme", ["https", "rtsps"])
def test_a_cameras_certificate_must_be_trusted_and_name_it(tmp_path, scheme, named):
    program("openssl")
    subprocess.run([ROOT / "deploy/mosquitto/make-certs.sh", tmp_path, named], check=True)
    with ExitStack() as stack:
        if scheme == "https":
            server = stack.enter_context(MjpegServer(certs=tmp_path))
        else:
            server = stack.enter_context(closing(RtspServer(tmp_path, certs=tmp_path)))
            server.start()
        refused, trusted = [server.url], f"{server.url}#ca_file={tmp_path}/ca.crt&frames=0:2"
        if named == "127.0.0.1":
            assert len(read(trusted)) == 2
        else:
            refused.append(trusted)
        for uri in refused:
            with pytest.raises(InputError, match="certificate"):
                open_source(uri).close()


@pytest.mark.parametrize(("digest", "said"), [("SHA-256", "SHA-256 digest"), ("MD5", "password")])
@pytest.mark.parametrize("scheme", ["rtsp", "http"])
def test_a_digest_that_ffmpeg_lacks_is_not_blamed_on_the_password(scheme, digest, said):
    with DigestServer(digest) as server, pytest.raises(InputError, match=said) as refusal:
        open_source(f"{scheme}://viewer:SECRET@127.0.0.1:{server.server_address[1]}/pool")
    assert ("password" in str(refusal.value)) == (digest == "MD5") and "SECRET" not in str(refusal.value)


def test_a_network_camera_keeps_its_own_clock_whatever_fps_says(tmp_path):
    with closing(RtspServer(tmp_path)) as server:
        server.start()
        with open_source(f"{server.url}#fps=100&frames=0:12") as source:
            assert np.median(np.diff([frame.time_s for frame in source])) == pytest.approx(1 / 25)
            assert source.fps == 25


def test_record_beside_run_on_a_pipe_is_refused_and_steals_nothing(rig):
    rig.start()
    rig.until(lambda: rig.live()["frames"] > 0)
    done = rig.command("record", "--seconds", "1", "-o", rig.folder / "a.blast", status=2)
    assert "Another blast-agent is reading the pipe" in done.stderr and not (rig.folder / "a.blast").exists()


def test_addresses_that_cannot_work_are_refused_with_the_cause():
    for uri, cause in {
        f"rtsp://127.0.0.1:{free_port()}/x": "refused",
        "ftp://127.0.0.1/x": "must begin with rtsp",
        "rtsp://127.0.0.1:1/2@127.0.0.1/x": "%2F",
        "/dev/v4l/by-id/absent": "plug the camera in",
    }.items():
        with pytest.raises(InputError, match=cause):
            open_source(uri)


def test_genicam_takes_the_deepest_grey_unless_told_otherwise():
    uri = f"genicam:1#producer={simulated_genicam()}&frames=0:2"
    assert read(uri).shape == (2, 400, 400)
    assert read(f"{uri}&shape=128x160&features=PixelFormat:RGBa8").shape == (2, 128, 160, 3)


def test_genicam_through_the_capture_process_with_the_producer_found_by_itself(monkeypatch):
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(simulated_genicam().parent))
    report = json.loads(run("blast-agent", "probe", "genicam:VikyTL_DEV_red", "--json", "--seconds", 0.5).stdout)
    assert (report["height"], report["width"], report["dtype"], report["fps"]) == (400, 400, "uint8", 20)


@pytest.mark.parametrize(
    ("address", "option", "cause"),
    [
        ("genicam:", "", "genicam:0 .*genicam:2"),
        ("genicam:9", "", "choose among"),
        ("genicam:1", "&features=Exposure:3", "no feature Exposure"),
        ("genicam:1", "&features=PixelFormat:Mono16", "refuses PixelFormat"),
    ],
)
def test_genicam_mistakes(address, option, cause):
    with pytest.raises(InputError, match=cause):
        open_source(f"{address}#producer={simulated_genicam()}{option}")


def test_genicam_opens_a_camera_that_two_producers_list(tmp_path, monkeypatch):
    for name in ("one.cti", "two.cti"):
        shutil.copy(simulated_genicam(), tmp_path / name)
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(tmp_path))
    assert probe("genicam:0#frames=0:2")[0]["frames"] == 2


def test_genicam_rows_that_come_flat_and_padded():
    class Part:
        data_format, height, width, data = "Mono16", 6, 7, WORDS.ravel()

    np.testing.assert_array_equal(_pixels("genicam:", Part), WORDS[:, :7], strict=True)


def test_genicam_is_asked_for_the_rate():
    uri = f"genicam:1#producer={simulated_genicam()}&fps="
    with open_source(uri + "40") as source:
        assert source.fps == 40
    with pytest.raises(InputError, match="refuses AcquisitionFrameRate"):
        open_source(uri + "400")
