"""A module that the user names runs, with its siblings. No other file of the folder does."""

import sys
from pathlib import Path

import pytest

from swarm_gym.common.importing import import_named
from swarm_gym.jobs import make_executor, run_jobs

TRAP = "open('ran', 'w').close()"


def test_a_named_module_finds_its_siblings_at_once_and_later():
    Path("first_sibling.py").write_text("import second_sibling\nvalue = second_sibling.value")
    Path("second_sibling.py").write_text("value = 2")
    Path("late").mkdir()
    Path("late/sibling.py").write_text("value = 3")
    Path("with_siblings.py").write_text(
        "import first_sibling\n"
        "def total():\n    from late import sibling\n    return first_sibling.value + sibling.value"
    )
    assert import_named("with_siblings:total")() == 5


def test_a_library_finds_nothing_in_the_folder_even_while_the_named_module_loads(monkeypatch):
    Path("site").mkdir()
    Path("site/a_library.py").write_text("try:\n import optional\nexcept ImportError:\n found = 0")
    monkeypatch.syspath_prepend("site")
    Path("optional.py").write_text(TRAP)
    Path("uses_library.py").write_text("from a_library import found")
    assert import_named("uses_library:found") == 0
    with pytest.raises(ModuleNotFoundError):
        import optional  # noqa: F401
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["random", "test"])
def test_the_working_folder_comes_first_and_displaces_nothing(name):
    before = sys.modules.get(name)
    Path(f"{name}.py").write_text("import random\nvalue = random.Random(0).randint(7, 7)")
    assert import_named(f"{name}:value") == 7
    assert sys.modules.get(name) is before


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent:act", "Cannot import absent:act: No module named 'absent'"),
        ("json:absent", "has no attribute 'absent'"),
        ("mine.py:", "MODULE:NAME"),
        ("../mine:act", "MODULE:NAME"),
    ],
)
def test_a_wrong_name_is_explained(name, message):
    with pytest.raises(ValueError, match=message):
        import_named(name)


@pytest.mark.slow
def test_workers_run_the_named_module_and_nothing_else():
    for name in ("cffi", "psutil", "cloudpickle", "loky", "pickle", "selectors"):
        Path(f"{name}.py").write_text(TRAP)
    Path("worker_sibling.py").write_text("value = 4")
    Path("json.py").write_text(
        "def times(x):\n    import worker_sibling\n    return x * worker_sibling.value"
    )
    with make_executor(2) as executor:
        assert run_jobs(import_named("json:times"), [(1,), (2,)], executor) == [4, 8]
    assert not Path("ran").exists()
