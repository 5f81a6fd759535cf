"""Each reader either reads a damaged file or names it in a ValueError. The damage is seeded."""

import copy
import io
import json
import os
import pickle
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from support.common import DATA, SMALL, random_controls

from swarm_gym import benchmark, load_plan, load_policy, load_scenario, rl
from swarm_gym.benchmark.ranking import interface_lines
from swarm_gym.policies.external.normaliser import read_normaliser
from swarm_gym.rl.recipe import read_recipe
from swarm_gym.storage.files import read_archive, write_archive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRIALS = int(os.environ.get("SWARM_GYM_FUZZ_TRIALS", 60))
CONTROLS = random_controls(SMALL)
STATISTICS = {"mean": np.arange(5.0), "var": np.ones(5), "clip": 2.0}
WRONG = [None, "text", "", -1, 1.5, 10**30, True, [], [[1]], {}, {"a": 1}, ["a", 2]]


def written(save, *arguments, **keywords):
    save(stream := io.BytesIO(), *arguments, **keywords)
    return stream.getvalue()


def actions(path):
    return load_policy(path, SMALL)(np.linspace(0, 1, 100))


def plan(path):
    loaded = load_plan(path)
    assert np.isfinite(loaded.core_seconds)
    return loaded.controls


def tables(path):
    results = benchmark.load_results(path)
    return benchmark.ranking_table(results), interface_lines(results)


def sample(name):
    return lambda: (DATA / name).read_bytes()


# The content, its reader, and whether a checksum guards it.
FILES = {
    "plan.npz": (sample("plan-1.npz"), plan, True),
    "policy.npz": (sample("guided-policy-1.npz"), actions, True),
    "checkpoint.zip": (sample("checkpoint-1.zip"), actions, True),
    "u.npz": (lambda: written(np.savez, u=CONTROLS, u0=0 * CONTROLS), actions, True),
    "u.mat": (lambda: written(savemat, {"u": CONTROLS}, do_compression=True), actions, False),
    "u.npy": (lambda: written(np.save, CONTROLS.astype(np.float16)), actions, False),
    "u.csv": (lambda: written(np.savetxt, CONTROLS.reshape(8, 9), "%.2f", ","), actions, False),
    "normaliser.npz": (
        lambda: written(np.savez, **STATISTICS),
        lambda path: read_normaliser(path)(np.zeros(5)),
        True,
    ),
    "results.json": (sample("results-1.json"), tables, False),
    "scenario.toml": (sample("scenario-1.toml"), load_scenario, False),
    "model.toml": (sample("scenario-2-model.toml"), load_scenario, False),
    "recipe.toml": (sample("recipe-1.toml"), read_recipe, False),
    "recipe-2.toml": (sample("recipe-2.toml"), read_recipe, False),
}


def read_or_refused(read, name):
    try:
        return read(name)
    except ValueError as error:
        message = str(error)
    assert name in message
    assert "\n" not in message
    return None


@pytest.mark.parametrize("name", FILES)
def test_a_flipped_bit_or_a_lost_end(name):
    make, read, has_checksum = FILES[name]
    Path(name).write_bytes(whole := make())
    expected = read(name)
    random = np.random.default_rng(0)
    refusals = 0
    for trial in range(TRIALS):
        content = bytearray(whole)
        # The structure lies at both ends.
        reach = min(len(whole), 200)
        at = random.integers(*[(0, len(whole)), (0, reach), (-reach, 0)][trial % 3])
        content[at] ^= 1 << random.integers(8)
        Path(name).write_bytes(content[:at] if trial % 10 == 9 else content)
        found = read_or_refused(read, name)
        refusals += found is None
        if has_checksum and found is not None:
            assert np.array_equal(found, expected), trial
    assert refusals


def places(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


def with_wrong_fields(record):
    """Copies with one field left out, or of another type."""
    changes = [(path, wrong) for path in places(record) for wrong in [*WRONG, ...]]
    for index in np.random.default_rng(0).permutation(len(changes))[: 3 * TRIALS]:
        (*outer, key), wrong = changes[index]
        parent = changed = copy.deepcopy(record)
        for step in outer:
            parent = parent[step]
        parent[key] = wrong
        if wrong is ...:
            del parent[key]
        yield changed


@pytest.mark.parametrize("name", ["plan.npz", "policy.npz"])
def test_a_header_field_of_the_wrong_type(name):
    make, read, _ = FILES[name]
    Path(name).write_bytes(make())
    header, arrays = read_archive(name, Path(name).stem)
    refusals = 0
    for changed in with_wrong_fields(header):
        np.savez(name, header=json.dumps(changed), **arrays)
        refusals += read_or_refused(read, name) is None
    assert refusals > TRIALS


@pytest.mark.slow
def test_a_field_of_the_results_of_the_wrong_type():
    results = benchmark.compare({"a": "cage", "b": "hold"}, SMALL, 2, baseline="a", stress=True)
    refusals = 0
    for changed in with_wrong_fields(results):
        Path("results.json").write_text(json.dumps(changed))
        refusals += read_or_refused(tables, "results.json") is None
    assert refusals > TRIALS
    del results["results"][1]["cost"]
    with pytest.raises(ValueError, match=r"results\[1\] needs 'cost'"):
        benchmark.write_report("report", results)


@pytest.mark.parametrize(
    ("name", "read"),
    [("scenario-2-model.toml", load_scenario), ("recipe-1.toml", lambda t: rl.Recipe(**t))],
)
def test_a_setting_of_the_wrong_type(name, read):
    settings = tomllib.loads((DATA / name).read_text("utf-8"))
    del settings["format"]
    refusals = 0
    for changed in with_wrong_fields(settings):
        try:
            read(changed)
        except ValueError:
            refusals += 1
    assert refusals > 20


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("scenario.toml", "leaders = " + "[" * 5000 + "]" * 5000),
        ("scenario.toml", "prior" + ".a" * 100_000 + " = 1"),
        ("recipe.toml", "steps = " + "{a = " * 5000 + "1" + "}" * 5000),
        ("results.json", "[" * 100_000),
    ],
    ids=["lists", "keys", "tables", "json"],
)
def test_deep_nesting(name, text):
    Path(name).write_text(text)
    assert read_or_refused(FILES[name][1], name) is None


def test_a_member_that_the_directory_has_lost_is_missed():
    header, archive = read_archive(DATA / "guided-policy-1.npz", "policy")
    write_archive("policy.npz", header, archive)
    content = bytearray(Path("policy.npz").read_bytes())
    last = content.rindex(b"PK\x01\x02")
    content[content.rindex(b"PK\x01\x02", 0, last) + 33] = 1  # Its comment swallows the rest.
    Path("policy.npz").write_bytes(content)
    assert "normalisation.npy" not in zipfile.ZipFile("policy.npz").namelist()
    assert read_or_refused(actions, "policy.npz") is None


class Toucher:
    def __reduce__(self):
        return Path.touch, (Path("touched"),)


@pytest.mark.parametrize("read", [read_normaliser, load_policy, load_plan])
def test_a_pickle_that_is_named_as_arrays_is_not_run(read):
    Path("statistics.npz").write_bytes(pickle.dumps(Toucher()))
    assert read_or_refused(read, "statistics.npz") is None
    assert not Path("touched").exists()
