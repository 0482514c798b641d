import hashlib
import io
import socket

import numpy as np
import pooch
import pytest

import spomlib as sp
from spomlib import datasets
from tools.publishing.browser import serve

CONTENT = b"site,year,count\n"
SOURCE = datasets._Source("credit", "place", {"a.csv": hashlib.sha256(CONTENT).hexdigest()})


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("SPOMLIB_DATA_DIR", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    (tmp_path / "server" / "place").mkdir(parents=True)
    return tmp_path / "cache"


def test_a_file_is_downloaded_once_and_checked(cache, monkeypatch):
    published = cache.parent / "server" / "place" / "a.csv"
    with serve(cache.parent / "server") as address:
        monkeypatch.setattr(datasets, "_HOST", address)
        published.write_bytes(b"something else")
        with pytest.raises(OSError, match="wrong checksum"):
            datasets._files(SOURCE)
        assert not (cache / "a.csv").exists()
        published.write_bytes(CONTENT)
        datasets._files(SOURCE)
        published.unlink()
        assert datasets._files(SOURCE)[0].read_bytes() == CONTENT


@pytest.mark.parametrize("quiet", ["", "1"])
def test_a_download_is_announced_unless_quiet(cache, monkeypatch, quiet):
    (cache.parent / "server" / "place" / "a.csv").write_bytes(CONTENT)
    monkeypatch.setenv("SPOMLIB_QUIET", quiet)
    monkeypatch.setattr(pooch.get_logger().handlers[0], "stream", said := io.StringIO())
    with serve(cache.parent / "server") as address:
        monkeypatch.setattr(datasets, "_HOST", address)
        datasets._files(SOURCE)
    assert bool(said.getvalue()) != bool(quiet)


def test_offline_the_error_says_what_to_put_where(cache, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(OSError, match=r"Download http\S+/place/a.csv and put it at") as error:
            datasets._files(SOURCE)
    assert str(cache / "a.csv") in str(error.value)


def test_a_given_folder_is_checked_and_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("SPOMLIB_DATA_DIR", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"does not hold a\.csv"):
        datasets._files(SOURCE)
    (tmp_path / "a.csv").write_bytes(b"edited")
    with pytest.raises(OSError, match="not as published"):
        datasets._files(SOURCE)
    assert (tmp_path / "a.csv").read_bytes() == b"edited"


@pytest.mark.parametrize("name", ["woodpeckers", "murrelets", "salamanders", "lynx"])
def test_the_published_files_give_the_reference_counts(shared, monkeypatch, name):
    monkeypatch.setenv("SPOMLIB_DATA_DIR", str(shared / "data" / "published"))
    ours = getattr(datasets, name)()
    theirs = sp.read_counts(shared / "data" / f"{name.removesuffix('s')}.csv")
    assert (ours.sites, ours.periods) == (theirs.sites, theirs.periods)
    np.testing.assert_array_equal(ours.values[..., :: -1 if ours.classes else 1], theirs.values)
    for covariate, values in theirs.covariates.items():
        np.testing.assert_array_equal(ours.covariates[covariate], values)
    assert "20" in datasets.credit(name)


def test_aland(shared, monkeypatch):
    monkeypatch.setenv("SPOMLIB_DATA_DIR", str(shared / "data" / "published"))
    complete = datasets.aland().dropna()
    assert (len(complete), *complete.sum()[[2000, 2012, 2018]]) == (1931, 383, 690, 42)
    fit = sp.fit_patch_histories(complete)
    assert fit.log_likelihood == pytest.approx(-14366.4315, abs=1e-4)
    assert fit.rates == pytest.approx({"survival": 0.593553, "beta": 0.883461}, rel=1e-4)


def test_the_patches_of_aland_keep_their_own_areas_and_positions(shared, monkeypatch):
    monkeypatch.setenv("SPOMLIB_DATA_DIR", str(shared / "data" / "published"))
    landscape = datasets.aland_landscape()
    assert landscape.shape == (4292, 19, 1)
    second = {name: x.item() for name, x in landscape.select("2").covariates.items()}
    assert second == pytest.approx({"area": 643.9975918, "x": 101.19569686, "y": 6709.1671822})
    complete = datasets.aland_landscape(complete=True)
    np.testing.assert_array_equal(complete.values[..., 0], datasets.aland().dropna())
