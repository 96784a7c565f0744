"""Stand-ins for cameras: real servers on loopback, a simulated GenTL producer and a fake V4L2 driver."""

import io
import signal
import ssl
import subprocess
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path
from socketserver import StreamRequestHandler, ThreadingTCPServer

import yaml
from PIL import Image

from tests.support.broker import free_port, listening, wait_for
from tests.support.needs import missing, program


def simulated_genicam():
    genicam = find_spec("genicam") or missing("harvesters is not installed")
    return Path(genicam.origin).with_name("viky.cti")


def build_fake_v4l2(folder):
    library = folder / "fake_v4l2.so"
    source = Path(__file__).with_name("fake_v4l2.c")
    subprocess.run([program("cc"), "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return library


class MjpegServer(ThreadingHTTPServer):
    """A web camera. While `sending` is clear it keeps its connections and says nothing."""

    def __init__(self, status=200, certs=None):
        super().__init__(("127.0.0.1", 0), _MjpegHandler)
        self.url = f"http://127.0.0.1:{self.server_port}/stream"
        if certs:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certs / "broker.crt", certs / "broker.key")
            self.socket = tls.wrap_socket(self.socket, server_side=True)
            self.url = self.url.replace("http", "https")
        self.status, self.logins = status, []
        self.sending, self.closed = threading.Event(), False
        self.sending.set()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def server_close(self):
        self.closed = True
        self.shutdown()
        super().server_close()


class _MjpegHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.logins.append(self.headers["Authorization"])
        self.send_response(self.server.status if self.headers["Authorization"] or "?" not in self.path else 401)
        self.send_header("WWW-Authenticate", 'Basic realm="camera"')
        self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        self.end_headers()
        shade = 0
        with suppress(OSError):
            while self.server.status == 200 and not self.server.closed:
                if self.server.sending.wait(0.05):
                    shade += 1
                    Image.new("L", (32, 24), shade % 256).save(picture := io.BytesIO(), "JPEG")
                    head = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % picture.tell()
                    self.wfile.write(head + picture.getvalue() + b"\r\n")
                    time.sleep(0.01)

    def log_message(self, *_):
        pass


class DigestServer(ThreadingTCPServer):
    """A camera that refuses every RTSP or HTTP request, and asks for a digest with this algorithm."""

    daemon_threads = True

    def __init__(self, algorithm):
        super().__init__(("127.0.0.1", 0), _DigestHandler)
        self.algorithm = algorithm
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()


class _DigestHandler(StreamRequestHandler):
    def handle(self):
        with suppress(OSError):
            while request := list(takewhile(bytes.strip, self.rfile)):
                lines = [request[0].split()[-1].decode() + " 401 Unauthorized", "Content-Length: 0"]
                lines += [line.decode().strip() for line in request if line.startswith(b"CSeq")]
                lines.append(f'WWW-Authenticate: Digest realm="camera", nonce="7", algorithm={self.server.algorithm}')
                self.wfile.write("\r\n".join([*lines, "", ""]).encode())


class RtspServer:
    """mediamtx with only RTSP over TCP on loopback, and FFmpeg sending it 25 frames a second of 32 × 24."""

    PASSWORD = "s3cret-pw"

    def __init__(self, folder, certs=None):
        self.programs = program("mediamtx"), program("ffmpeg")
        self.folder, self.port, self.processes = folder, free_port(), []
        self.url = f"rtsp://viewer:{self.PASSWORD}@127.0.0.1:{self.port}/pool"
        settings = dict.fromkeys(("api", "metrics", "pprof", "playback", "rtmp", "hls", "webrtc", "srt"), False)
        settings |= {
            "rtspAddress": f"127.0.0.1:{self.port}",
            "rtspTransports": ["tcp"],
            "authInternalUsers": [
                {"user": "any", "permissions": [{"action": "publish"}]},
                {"user": "viewer", "pass": self.PASSWORD, "permissions": [{"action": "read"}]},
            ],
            "paths": {"pool": {}},
        }
        if certs:
            secure = f"127.0.0.1:{free_port()}"
            self.url = f"rtsps://viewer:{self.PASSWORD}@{secure}/pool"
            settings |= {
                "rtspEncryption": "optional",
                "rtspsAddress": secure,
                "rtspServerCert": str(certs / "broker.crt"),
                "rtspServerKey": str(certs / "broker.key"),
            }
        (folder / "mediamtx.yml").write_text(yaml.safe_dump(settings))

    def start(self):
        log = self.folder / "mediamtx.log"
        with log.open("w") as file:
            self.processes = [subprocess.Popen([self.programs[0], "mediamtx.yml"], cwd=self.folder, stdout=file)]
        wait_for(lambda: listening(self.port))
        command = "-v quiet -nostdin -re -f lavfi -i color=gray:size=32x24:rate=25,noise=alls=20:allf=t"
        command += " -c:v libx264 -preset ultrafast -tune zerolatency -g 5 -pix_fmt yuv420p"
        command += f" -f rtsp -rtsp_transport tcp rtsp://127.0.0.1:{self.port}/pool"
        self.processes.append(subprocess.Popen([self.programs[1], *command.split()]))
        wait_for(lambda: "is publishing" in log.read_text() or "is available" in log.read_text())

    def freeze(self):
        self.processes[0].send_signal(signal.SIGSTOP)

    def thaw(self):
        self.processes[0].send_signal(signal.SIGCONT)

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
