"""The files of a Zarr v3 store, to and from a Dataset.

A study writes and reads hundreds of small stores, and going through `zarr` costs more per store
than simulating a typical cell. So the one plain layout that we use is spelled out here: a flat
group with consolidated metadata, and uncompressed chunks that end in their CRC-32C.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr
from numcodecs import VLenUTF8

CHUNK_BYTES = 2**25
CRC_BYTES = 4

Metadata = dict[str, Any]


def group_metadata(attributes: dict[str, Any], arrays: dict[str, Metadata]) -> Metadata:
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }


def array_metadata(name: str, variable: xr.Variable) -> Metadata:
    fill_values = {"f": "NaN", "i": 0, "u": 0, "b": False, "O": "", "U": "", "T": ""}
    kind = variable.dtype.kind
    if kind not in fill_values or (
        kind == "O" and not all(isinstance(item, str) for item in variable.values.flat)
    ):
        raise TypeError(f"{name}: a store holds real numbers, booleans or text, and nothing else")
    text = fill_values[kind] == ""
    codec = (
        {"name": "vlen-utf8", "configuration": {}}
        if text
        else {"name": "bytes", "configuration": {"endian": "little"}}
    )
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.shape),
        "dimension_names": list(variable.dims),
        "data_type": "string" if text else variable.dtype.name,
        "fill_value": fill_values[kind],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": _chunk_shape(variable)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [codec, {"name": "crc32c"}],
        "attributes": dict(variable.attrs),
    }


def encode(values: np.ndarray, metadata: Metadata) -> Iterator[tuple[str, bytes]]:
    """The file name and content of each chunk of an array."""
    dtype, shape = _layout(metadata)
    for key, region in chunks(metadata):
        block = np.asarray(values[region], dtype=dtype)
        if block.shape != shape:  # Zarr stores the last chunk at full size
            padding = [(0, full - size) for full, size in zip(shape, block.shape, strict=True)]
            block = np.pad(block, padding, mode="edge")
        body = bytes(VLenUTF8().encode(block.ravel())) if dtype.hasobject else block.tobytes()
        yield key, body + _crc(body)


def decode(metadata: Metadata, contents: Iterable[bytes]) -> np.ndarray:
    """An array from the contents of its chunks, in the order of `chunks`."""
    dtype, shape = _layout(metadata)
    values = np.empty(metadata["shape"], dtype)
    for (_, region), content in zip(chunks(metadata), contents, strict=True):
        body = memoryview(content)[:-CRC_BYTES]
        flat = VLenUTF8().decode(body) if dtype.hasobject else np.frombuffer(body, dtype)
        target = values[region]
        target[...] = flat.reshape(shape)[tuple(map(slice, target.shape))]
    return values


def intact(chunk: bytes) -> bool:
    return len(chunk) > CRC_BYTES and _crc(chunk[:-CRC_BYTES]) == chunk[-CRC_BYTES:]


def _crc(body: bytes) -> bytes:
    return google_crc32c.value(body).to_bytes(CRC_BYTES, "little")


def _chunk_shape(variable: xr.Variable) -> list[int]:
    """The whole array, or equal pieces along its longest axis."""
    shape = [max(size, 1) for size in variable.shape]
    if variable.nbytes > CHUNK_BYTES:
        axis = shape.index(max(shape))
        shape[axis] = math.ceil(shape[axis] / math.ceil(variable.nbytes / CHUNK_BYTES))
    return shape


def _layout(metadata: Metadata) -> tuple[np.dtype, tuple[int, ...]]:
    name = metadata["data_type"]
    dtype = np.dtype(object) if name == "string" else np.dtype(name).newbyteorder("<")
    return dtype, tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def chunks(metadata: Metadata) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """The file name of each chunk of an array, and the index of its values."""
    shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    if shape == metadata["shape"]:  # the usual case, and worth a third of the time to read a cell
        yield "c" + ".0" * len(shape), (...,)
        return
    counts = (math.ceil(size / step) for size, step in zip(metadata["shape"], shape, strict=True))
    for index in itertools.product(*map(range, counts)):
        region = (slice(i * step, (i + 1) * step) for i, step in zip(index, shape, strict=True))
        yield ".".join(["c", *map(str, index)]), (*region, ...)
