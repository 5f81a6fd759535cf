"""The package's imports point one way, and the map of it is true."""

import ast
import graphlib
import re

import pytest
from support.common import ROOT, run_python

PACKAGE = ROOT / "swarm_gym"


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """The package's modules that each one imports, anywhere in its file and for types too."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                graph[name] |= {inner if inner in paths else node.module} & paths.keys()
    return graph


def test_there_is_no_circle_of_imports():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_framework_knows_no_swarm():
    allowed = (
        "swarm_gym.common",
        "swarm_gym.ocp.framework",
        "swarm_gym.scenario.prior",
    )
    for name, used in imports().items():
        if name.startswith("swarm_gym.ocp.framework"):
            assert [module for module in used if not module.startswith(allowed)] == [], name


def test_imports_point_up_the_documented_order():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    order = [f"swarm_gym.{part}" for part in re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)]
    assert set(order) == {module_name(path) for path in PACKAGE.glob("*/__init__.py")}
    for name, used in imports().items():
        for rank, part in enumerate(order):
            later = tuple(order[rank + 1 :])
            if name.startswith(part):
                assert [module for module in used if module.startswith(later)] == [], name


def test_every_file_that_the_map_names_exists():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    paths = [path.as_posix() for path in PACKAGE.rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", page)
    assert len(named) > 30
    assert [name for name in named if not any(p.endswith(f"/{name}") for p in paths)] == []


@pytest.mark.slow
def test_torch_simulator_needs_no_stable_baselines3():
    program = """
import sys
sys.modules["stable_baselines3"] = sys.modules["sb3_contrib"] = None
from swarm_gym import rl
physics = rl.TorchSimulator("SwarmDefenseSmall-v0")
print(len(physics.start([{}, {}])))
for name in ("TeamPolicy", "make_vec_env", "train"):
    try:
        getattr(rl, name)
    except ModuleNotFoundError as error:
        print("'train' extra" in str(error))
"""
    assert run_python("-c", program).stdout.split() == ["2", "True", "True", "True"]
