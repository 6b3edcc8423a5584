import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from rbexp.study import zarr_layout
from rbexp.study.store import StoreError, open_store, read_store, write_store


@pytest.fixture
def dataset():
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "value": (("cost", "path"), rng.normal(size=(2, 101)), {"units": "m"}),
            "estimate": ("cost", [np.inf, np.nan]),
            "x_final": (("path", "row"), rng.normal(size=(101, 3)).astype("float32")),
            "lost": ("path", rng.random(101) < 0.5),
            "guarded": ("path", np.zeros(101, "int32")),
            "n_lost": 0,
            "nothing": ("empty", np.zeros(0)),
        },
        coords={"cost": ["a", "Itô"], "path": np.arange(101), "label": ("cost", ["x y", ""])},
        attrs={"seed": np.uint64(2**64 - 1), "run_seconds": 0.25},
    )


@pytest.fixture
def store(dataset, tmp_path):
    path = tmp_path / "so3 é" / "cell.zarr"
    write_store(dataset, path)
    return path


def files(store):
    return sorted(file for file in store.rglob("*") if file.is_file())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunk_bytes", [zarr_layout.CHUNK_BYTES, 300])
@pytest.mark.parametrize("reader", [open_store, xr.open_zarr])
def test_a_store_reads_back_unchanged(dataset, tmp_path, monkeypatch, reader, chunk_bytes):
    monkeypatch.setattr(zarr_layout, "CHUNK_BYTES", chunk_bytes)
    write_store(dataset, tmp_path / "a.zarr")
    assert (tmp_path / "a.zarr/value/c.0.1").exists() == (chunk_bytes == 300)
    read = reader(tmp_path / "a.zarr").load()
    xr.testing.assert_equal(read, dataset)
    assert all(read[name].dtype == dataset[name].dtype for name in dataset)
    assert read["value"].attrs == {"units": "m"}
    assert read.attrs["seed"] == 2**64 - 1
    assert read.attrs["format_version"] == 1
    assert read.attrs["numpy_version"] == np.__version__
    assert {"rbexp_version", "jax_version", "commit", "created"} <= set(read.attrs)


def test_plain_arrays_come_from_a_store_that_is_verified_whole(store, dataset):
    arrays, attributes = read_store(store, ["value", "absent"])
    assert list(arrays) == ["value"] and attributes["run_seconds"] == 0.25
    np.testing.assert_array_equal(arrays["value"], dataset["value"])
    (store / "lost/c.0").write_bytes(b"")
    with pytest.raises(StoreError, match="lost/c.0"):
        read_store(store, ["value"])


def test_every_missing_file_is_refused_by_name(store):
    for file in files(store):
        content = file.read_bytes()
        file.unlink()
        with pytest.raises(StoreError) as refusal:
            open_store(store)
        assert f"{file.relative_to(store)} is missing" in str(refusal.value)
        assert f"rm -r '{store.parent}'" in str(refusal.value)
        file.write_bytes(content)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: bytes(len(content)),
        lambda content: bytes([content[0] ^ 1]) + content[1:],
    ],
    ids=["emptied", "truncated", "zeroed", "one bit"],
)
def test_every_damaged_file_is_refused_by_name(store, damage):
    for file in files(store):
        content = file.read_bytes()
        file.write_bytes(damage(content))
        with pytest.raises(StoreError, match=f"damaged: {file.relative_to(store)}"):
            open_store(store)
        file.write_bytes(content)


def test_plain_xarray_refuses_a_damaged_chunk_too(store):
    chunk = store / "value/c.0.0"
    chunk.write_bytes(bytes(8) + chunk.read_bytes()[8:])
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).load()


def test_a_sound_chunk_of_another_store_is_refused(store, dataset, tmp_path):
    write_store(dataset.assign(value=dataset["value"].copy(data=np.ones((2, 101)))), tmp_path / "b")
    shutil.copy(tmp_path / "b/value/c.0.0", store / "value/c.0.0")
    with pytest.raises(StoreError, match="do not match the checksum"):
        open_store(store)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2.*upgrade rbexp"),
        ({"seed": 7}, "do not match the checksum"),
    ],
)
def test_changed_attributes_are_refused(store, change, message):
    group = json.loads((store / "zarr.json").read_text())
    group["attributes"].update(change)
    (store / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(StoreError, match=message):
        open_store(store)


def test_a_failed_write_leaves_the_old_store_and_nothing_else(store, dataset, monkeypatch):
    write_bytes = Path.write_bytes

    def fill_up(file, content):
        if file.parent.name == "x_final":
            raise OSError(errno.ENOSPC, "No space left on device")
        write_bytes(file, content)

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(StoreError, match="cell.zarr: No space left"):
        write_store(dataset.isel(path=[0]), store)
    assert list(store.parent.iterdir()) == [store]
    xr.testing.assert_equal(open_store(store), dataset)


def test_writing_replaces_the_old_store_and_clears_what_a_killed_write_left(store, dataset):
    (store.parent / ".cell.zarr.0123.partial/value").mkdir(parents=True)
    write_store(open_store(store)[["estimate"]], store)
    assert list(store.parent.iterdir()) == [store]
    xr.testing.assert_equal(open_store(store), dataset[["estimate"]])


def test_values_that_a_store_cannot_hold_are_refused(tmp_path):
    with pytest.raises(TypeError, match="mixed"):
        write_store(xr.Dataset({"mixed": ("i", np.array(["a", 1], object))}), tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("reader", [open_store, xr.open_zarr])
def test_a_store_of_format_1_stays_readable(reader):
    """The fixture is a cell of the smoke experiment on the sphere of radius 3. Never rewrite it."""
    run = reader(Path(__file__).with_name("format_1.zarr")).load()
    assert run.attrs["format_version"] == 1
    assert json.loads(run.attrs["settings"])["manifold"]["radius"] == 3
    assert dict(run.sizes) == {"cost": 2, "path": 4, "row": 3}
    x = run["x_final"].to_numpy()
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 3, rtol=1e-12)
    np.testing.assert_allclose(run["value"].sel(cost="final"), np.arccos(x[:, 0] / 3) ** 2.5)
    np.testing.assert_allclose(run["estimate"], run["value"].mean("path"))
