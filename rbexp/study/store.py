"""Zarr stores that are written whole or not at all, and verified whenever they are read."""

import contextlib
import glob
import hashlib
import json
import shlex
import shutil
import uuid
from collections import deque
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rbexp.study import zarr_layout
from rbexp.study.model import Cell
from rbexp.study.provenance import provenance
from rbexp.study.zarr_layout import Metadata

FORMAT_VERSION = 1
CELLS = Path("data/cells")
CELL_STORE = "cell.zarr"
METADATA = "zarr.json"

Arrays = dict[str, np.ndarray]


class StoreError(Exception):
    """A store cannot be written or trusted. The message names it and says what to do."""


def cell_store(root: Path, cell: Cell) -> Path:
    return Path(root, CELLS, cell.name, CELL_STORE)


def shard_store(root: Path, cell: Cell, paths: range) -> Path:
    return Path(root, CELLS, cell.name, f"paths_{paths.start}_{paths.stop}", CELL_STORE)


def write_store(dataset: xr.Dataset, path: str | Path) -> None:
    """Write `dataset` with its format version, provenance and checksums, replacing any old store.

    The files go to a hidden folder that takes the store's name only when it is complete.
    """
    path = Path(path)
    partial = _scratch(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            discard(leftover, scratch=_scratch(path))
        partial.mkdir()
        _write_files(dataset, partial)
        discard(path)
        partial.rename(path)
    except OSError as error:
        raise StoreError(
            f"Could not write the store {path}: {error.strerror or error}. Finished cells are "
            "safe: remove the cause and run the same command again."
        ) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def open_store(path: str | Path) -> xr.Dataset:
    """Load a store into memory. Raise StoreError unless every file is as it was written."""
    arrays, attributes, layouts = _load(Path(path), None)
    variables = {
        name: xr.Variable(layout["dimension_names"], arrays[name], layout["attributes"])
        for name, layout in layouts.items()
    }
    coordinates = attributes.pop("coordinates", "").split()
    return xr.Dataset(variables, attrs=attributes).set_coords(coordinates)


def read_store(path: str | Path, names: Container[str] | None = None) -> tuple[Arrays, Metadata]:
    """Verify a whole store as `open_store` does, but give plain arrays and the attributes."""
    return _load(Path(path), names)[:2]


def read_head(path: str | Path, name: str, count: int) -> np.ndarray:
    """The first `count` rows of one array, from those of its chunks that hold them."""
    path = Path(path)
    layout = _read_group(path)["consolidated_metadata"]["metadata"][name]
    layout["shape"][0] = min(layout["shape"][0], count)
    files = (f"{name}/{key}" for key, _ in zarr_layout.chunks(layout))
    return zarr_layout.decode(layout, (_chunk(path, file) for file in files))


def _chunk(path: Path, file: str) -> bytes:
    if not zarr_layout.intact(chunk := _read(path, file)):
        raise _refusal(path, f"is damaged: {file} fails its checksum")
    return chunk


def _load(path: Path, names: Container[str] | None) -> tuple[Arrays, Metadata, Metadata]:
    if not path.is_dir():
        raise _refusal(path, "does not exist")
    group = _read_group(path)
    arrays, trailers = {}, {}

    def chunks(name: str, layout: Metadata) -> Iterator[bytes]:
        for key, _ in zarr_layout.chunks(layout):
            chunk = _chunk(path, file := f"{name}/{key}")
            trailers[file] = chunk[-zarr_layout.CRC_BYTES :]
            yield chunk

    try:
        layouts = group["consolidated_metadata"]["metadata"]
        for name, layout in layouts.items():
            if _read(path, f"{name}/{METADATA}") != _json(layout):
                raise _refusal(path, f"is damaged: {name}/{METADATA} and {METADATA} disagree")
            if names is None or name in names:
                arrays[name] = zarr_layout.decode(layout, chunks(name, layout))
            else:
                deque(chunks(name, layout), maxlen=0)
        if group["attributes"].pop("checksum") == _checksum(group, trailers):
            return arrays, group["attributes"], layouts
    except (KeyError, ValueError):
        pass
    raise _refusal(path, f"is damaged: its files do not match the checksum in {METADATA}")


def discard(folder: Path, scratch: Path | None = None) -> None:
    """Remove a folder, if it exists, so that nobody ever finds half of it under its name."""
    scratch = scratch or _scratch(folder)
    with contextlib.suppress(FileNotFoundError):
        folder.rename(scratch)
        shutil.rmtree(scratch)


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")


def _write_files(dataset: xr.Dataset, folder: Path) -> None:
    arrays, trailers = {}, {}
    for name in sorted(map(str, dataset.variables)):
        variable = dataset.variables[name]
        arrays[name] = metadata = zarr_layout.array_metadata(name, variable)
        (array := folder / name).mkdir()
        (array / METADATA).write_bytes(_json(metadata))
        for key, chunk in zarr_layout.encode(variable.values, metadata):
            (array / key).write_bytes(chunk)
            trailers[f"{name}/{key}"] = chunk[-zarr_layout.CRC_BYTES :]
    attributes = {**dataset.attrs, **provenance(), "format_version": FORMAT_VERSION}
    attributes.pop("checksum", None)
    if coordinates := [str(name) for name in dataset.coords if name not in dataset.dims]:
        attributes["coordinates"] = " ".join(coordinates)
    group = zarr_layout.group_metadata(attributes, arrays)
    attributes["checksum"] = _checksum(group, trailers)
    (folder / METADATA).write_bytes(_json(group))


def _read_group(path: Path) -> Metadata:
    try:
        group = json.loads(_read(path, METADATA))
        version = group["attributes"]["format_version"]
        newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise _refusal(path, f"is damaged: {METADATA} is not that of an rbexp store") from None
    if newer:
        raise StoreError(
            f"The store {path} has format version {version}, and this rbexp reads up to version "
            f"{FORMAT_VERSION}. Nothing is wrong with the store: upgrade rbexp to read it."
        )
    return group


def _read(path: Path, file: str) -> bytes:
    try:
        with open(f"{path}/{file}", "rb", buffering=0) as stream:  # pathlib takes twice as long
            return stream.read()
    except FileNotFoundError:
        raise _refusal(path, f"is damaged: {file} is missing") from None
    except OSError as error:
        raise StoreError(f"Could not read {path / file}: {error.strerror or error}.") from error


def _refusal(path: Path, problem: str) -> StoreError:
    folder = path.parent if path.name == CELL_STORE else path
    mend = "Run snakemake again to compute it."
    if folder.exists():
        mend = f"To mend it, remove it and run snakemake again:\n  rm -r {shlex.quote(str(folder))}"
    return StoreError(f"The store {path} {problem}. {mend}")


def _checksum(group: Metadata, trailers: dict[str, bytes]) -> str:
    """Ties the metadata and the chunks together, so that a chunk of another store is noticed."""
    chunks = b"".join(trailers[file] for file in sorted(trailers))
    return hashlib.sha256(_json(group) + chunks).hexdigest()


def _json(metadata: Metadata) -> bytes:
    return _ENCODER.encode(metadata).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a store's attributes must be plain JSON values, not {type(value).__name__}")


_ENCODER = json.JSONEncoder(default=_plain)
