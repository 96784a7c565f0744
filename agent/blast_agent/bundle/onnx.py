"""The `.onnx` form: a graph from `centred` to `coordinates`, each array as a further output, the header as metadata."""

import os

import numpy as np

from blast_agent.model.projection import Projection

HEADER_KEY = "blast.manifest"
INPUT, OUTPUT = "centred", "coordinates"


def read_onnx(data: bytes, threads: int) -> tuple[str | None, dict[str, np.ndarray], Projection]:
    """The header, or None if there is none, the arrays, and the projection as onnxruntime runs it."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read at import.
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.enable_cpu_mem_arena = False
    session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])

    def project(centred: np.ndarray) -> np.ndarray:
        return session.run([OUTPUT], {INPUT: centred})[0]

    header = session.get_modelmeta().custom_metadata_map.get(HEADER_KEY)
    if header is None:
        return None, {}, project
    (centred,) = session.get_inputs()
    blank = np.zeros((1, centred.shape[1]), np.float64 if centred.type == "tensor(double)" else np.float32)
    names = [output.name for output in session.get_outputs() if output.name != OUTPUT]
    values = session.run(names, {INPUT: blank})
    return header, {name: np.array(value) for name, value in zip(names, values, strict=True)}, project
