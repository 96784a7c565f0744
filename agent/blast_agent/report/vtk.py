"""The report as VTK PolyData points, to lay over a CT scan in ParaView."""

import base64
import zlib

import numpy as np

from blast_agent.context.fields import AXES
from blast_agent.report.track import Shown, Track
from blast_agent.store.database import Row
from blast_agent.store.verdicts import VERDICTS
from blast_agent.views.records import SIZES
from blast_agent.watch.sampler import COMMANDS, DEVIATIONS, MEASURES

_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_BLOCK = 1 << 20


def as_vtp(report: Row, track: Track) -> bytes:
    """A point for each sample of the laid path, then one for each indication, then one for each incident.

    An axis that the machine never gave is 0, except that the layer stands in for z. Without any position, x is
    the time in the layer.
    """
    indications, incidents = report["indications"], report["incidents"]
    located = track.locate(indications, "time_s"), track.locate(incidents, "began_s")
    counts = [int(track.laid.sum()), len(indications), len(incidents)]

    def everywhere(name: str) -> np.ndarray:
        return np.concatenate([track[name][track.laid], *(found[name] for found in located)])

    def on_samples(values: np.ndarray, rest: float = np.nan) -> np.ndarray:
        return np.r_[values[track.laid], np.full(counts[1] + counts[2], rest)]

    def on_incidents(values: list[int]) -> np.ndarray:
        return np.r_[np.zeros(counts[0] + counts[1]), values].astype("<i4")

    stand_ins = {"z": "row"} if track.placed else {"x": "in_layer", "z": "row"}
    names = [axis if axis in track.axes else stand_ins.get(axis) for axis in AXES]
    points = np.column_stack([everywhere(name) if name else np.zeros(sum(counts)) for name in names]).astype("<f4")
    floats = {name: track[name] for name in (*COMMANDS, *MEASURES, "score", *(f"{d}_deviation" for d in DEVIATIONS))}
    if pixel_mm := report["build"]["pixel_mm"]:
        floats |= {in_mm: track[name] * pixel_mm**power for name, (in_mm, power) in SIZES.items()}
    verdicts = [1 + VERDICTS.index(each["verdict"]) if each["verdict"] else 0 for each in incidents]
    arrays = {
        "kind": np.repeat(np.arange(3, dtype="u1"), counts),
        "alarm": np.r_[
            track.shown[track.laid] == Shown.ALARM, np.zeros(counts[1]), [i["kind"] == "process" for i in incidents]
        ].astype("u1"),
        "onset": on_samples(track.shown == Shown.ONSET, 0).astype("u1"),
        "blind": on_samples(track.shown == Shown.BLIND, 0).astype("u1"),
        "indication": np.repeat(np.array([0, 1, 0], "u1"), counts),
        "incident": on_incidents(list(range(1, len(incidents) + 1))),
        "verdict": on_incidents(verdicts),
        "layer": np.nan_to_num(everywhere("row")).astype("<i4"),
        "time_s": everywhere("time").astype("<f4"),
        **{name: on_samples(values).astype("<f4") for name, values in floats.items() if np.isfinite(values).any()},
    }
    for name, column in track.signals.items():
        arrays[column if name in arrays else name] = on_samples(track[column]).astype("<f4")
    kept = np.isfinite(points).all(axis=1)
    count = int(kept.sum())
    order = np.arange(count, dtype="<i4")
    return "\n".join(
        [
            '<?xml version="1.0"?>',
            '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt32" '
            'compressor="vtkZLibDataCompressor">',
            f'<PolyData><Piece NumberOfPoints="{count}" NumberOfVerts="{count}">',
            '<PointData Scalars="alarm">',
            *(_array(name, values[kept]) for name, values in arrays.items()),
            "</PointData>",
            f"<Points>{_array('position', points[kept])}</Points>",
            f"<Verts>{_array('connectivity', order)}{_array('offsets', order + 1)}</Verts>",
            "</Piece></PolyData></VTKFile>\n",
        ]
    ).encode()


def _array(name: str, values: np.ndarray) -> str:
    """VTK's compressed form: the count and sizes of the blocks, and then the blocks, each part in base 64."""
    data = values.tobytes()
    blocks = [zlib.compress(data[at : at + _BLOCK], 3) for at in range(0, len(data), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], "<u4").tobytes()
    text = (base64.b64encode(header) + base64.b64encode(b"".join(blocks))).decode()
    kind = f"{_TYPES[values.dtype.kind]}{8 * values.itemsize}"
    components = values.shape[1] if values.ndim == 2 else 1
    about = f'type="{kind}" Name="{name}" NumberOfComponents="{components}" format="binary"'
    return f"<DataArray {about}>{text}</DataArray>"
