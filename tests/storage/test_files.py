"""What is read: text as people save it, and the files of earlier releases."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support.common import DATA, SMALL

from swarm_gym import benchmark
from swarm_gym.storage.files import read_archive, read_arrays, read_json, read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(encoding, ending):
    text = '# Größe ± 2\nguide = "plän.npz"\nsteps = 1_000\n'
    Path("x.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text("x.toml") == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["# θ\nhorizon = 5\n", "# θ±σ ≤ ½ → ∞\nsteps = 5", "a = '防御'"])
def test_a_few_symbols_in_a_short_file_stay_what_they_are(encoding, text):
    Path("x.toml").write_bytes(text.encode(encoding))
    assert read_text("x.toml") == text


def test_an_archive_that_would_unpack_past_the_limit_is_refused():
    with zipfile.ZipFile("x.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.npy", b"\0")
        archive.getinfo("zeros.npy").file_size = 2**30 + 1  # as its directory will say
    with pytest.raises(ValueError, match=r"x\.npz: unpacked, it is over the limit of 1 GiB"):
        read_arrays("x.npz")


def test_objects_are_never_unpickled():
    np.savez("x.npz", controls=np.array([{}]))
    with pytest.raises(ValueError, match="not NumPy arrays of plain numbers"):
        read_arrays("x.npz")


def test_another_kind_or_a_later_format_is_named():
    with pytest.raises(ValueError, match="not a swarm-gym policy file, but a plan"):
        read_archive(DATA / "plan-1.npz", "policy")
    Path("x.json").write_text('{"kind": "sweep", "format": 99}')
    with pytest.raises(ValueError, match=r"format 99 .* upgrade"):
        read_json("x.json", "sweep")


@pytest.mark.parametrize("name", ["results-1.json", "results-1-later.json", "results-2.json"])
def test_earlier_results_have_all_of_todays_keys(name):
    saved = json.loads((DATA / name).read_text("utf-8"))
    old = benchmark.load_results(DATA / name)
    new = benchmark.compare({"cage": "cage"}, SMALL, 4)
    assert old.keys() == new.keys()
    for as_saved, row in zip(saved["results"], old["results"], strict=True):
        assert row.keys() >= new["results"][0].keys()
        assert row.items() >= as_saved.items()


def test_what_the_first_release_left_out_is_what_its_controllers_give_today():
    old = benchmark.load_results(DATA / "results-1.json")
    *ours, zipped = old["results"]
    assert (zipped["kind"], zipped["interface"]["action"]) == ("learned policy", "unrecorded")
    new = benchmark.compare({row["name"]: DATA / row["name"] for row in ours}, SMALL, 4)
    for row, today in zip(ours, new["results"], strict=True):
        for key in ("kind", "told_theta", "interface"):
            assert row[key] == today[key]
        assert today["loss"] == pytest.approx(today["cost"], rel=1e-12)
        assert row["loss"] == row["cost"]
