"""Writing a bundle as `.npz` or `.onnx`, atomically."""

from pathlib import Path

import numpy as np

from blast_agent.bundle import SUFFIXES, Bundle, read_bundle
from blast_agent.bundle.npz import write_npz
from blast_agent.bundle.onnx import HEADER_KEY, INPUT, OUTPUT
from blast_agent.errors import InputError
from blast_agent.files import atomic_write, check_writable
from blast_agent.model.projection import has_dense_part

_OPSET, _IR_VERSION = 17, 8


def check_bundle_path(path: Path) -> None:
    """Raise `InputError` unless `path` has a bundle's suffix, can be written, and holds nothing but a bundle."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a bundle's name must end in .npz or .onnx.")
    check_writable(path)
    if path.exists() and path.stat().st_size:
        try:
            read_bundle(path)
        except InputError:
            raise InputError(f"{path} exists and is not a bundle, so it is kept. Choose another name.") from None


def write_bundle(bundle: Bundle, path: Path) -> None:
    check_bundle_path(path)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            write_npz(bundle, file)
        else:
            file.write(_onnx_bytes(bundle))


def _onnx_bytes(bundle: Bundle) -> bytes:
    """The bundle as a serialised ONNX model.

    Its graph computes the same projection as `numpy_projection`. The bundle's arrays are further outputs of the graph,
    and its header is in the model's metadata.
    """
    from onnx import helper, numpy_helper

    arrays = bundle.arrays
    stored = [numpy_helper.from_array(array, name) for name, array in arrays.items()]
    outputs = [helper.make_tensor_value_info(each.name, each.data_type, list(each.dims)) for each in stored]
    nodes, parts = [], []
    if has_dense_part(arrays):
        nodes.append(helper.make_node("MatMul", [INPUT, "P"], ["dense"]))
        parts.append("dense")
    if "cosine_rows" in arrays:
        grid = arrays["cosine_rows"].shape[1], arrays["cosine_columns"].shape[0]
        stored.append(numpy_helper.from_array(np.array([-1, *grid]), "grid_shape"))
        nodes += [
            helper.make_node("Reshape", [INPUT, "grid_shape"], ["pictures"]),
            helper.make_node("MatMul", ["cosine_rows", "pictures"], ["half_done"]),
            helper.make_node("MatMul", ["half_done", "cosine_columns"], ["waves"]),
            helper.make_node("Flatten", ["waves"], ["flat_waves"]),
        ]
        parts.append("flat_waves")
    nodes.append(helper.make_node("Concat", parts or [INPUT], [OUTPUT], axis=1))
    real = helper.np_dtype_to_tensor_dtype(arrays["mu0"].dtype)
    graph = helper.make_graph(
        nodes,
        "blast projection",
        [helper.make_tensor_value_info(INPUT, real, ["steps", arrays["mu0"].size])],
        [helper.make_tensor_value_info(OUTPUT, real, ["steps", "modes"]), *outputs],
        stored,
    )
    model = helper.make_model(
        graph, producer_name="blast-monitor", ir_version=_IR_VERSION, opset_imports=[helper.make_opsetid("", _OPSET)]
    )
    helper.set_model_props(model, {HEADER_KEY: bundle.header()})
    return model.SerializeToString()
