"""Habits that break other packages: fresh interpreters, forks, threads and odd installs."""

import errno
import json
import multiprocessing
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from numba.core.codegen import get_host_cpu_features
from stable_baselines3.common.vec_env import SubprocVecEnv
from support.common import FLAGSHIP, play, run_python

import swarm_gym
from swarm_gym.sim.compiling import EntryPoint

FIRST_STEP = """
import gymnasium as gym, numpy as np
env = gym.make("swarm_gym:SwarmDefense-v0")
env.reset(seed=0)
print(env.step(np.ones(30))[0][730])
"""


def make_env():
    return gym.make("swarm_gym:SwarmDefense-v0")


def batched_step(_=None):
    envs = gym.make_vec("swarm_gym:SwarmDefense-v0", 32)  # enough for a second thread
    envs.reset(seed=0)
    return envs.step(np.ones((32, 30)))[0]


def test_a_fresh_interpreter_steps_without_the_heavy_packages():
    report = (
        "import sys; print({'torch', 'casadi', 'matplotlib', 'scipy.stats'} & set(sys.modules))"
    )
    assert run_python("-c", FIRST_STEP + report).stdout.split()[1] == "set()"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_subprocesses_work_after_a_batched_step(method):
    swarm_gym.set_num_threads(2)
    expected = batched_step()
    envs = gym.vector.AsyncVectorEnv([make_env] * 2, context=method)
    envs.reset(seed=0)
    assert (envs.step(np.ones((2, 30)))[0] == expected[:2]).all()
    envs.close()
    envs = SubprocVecEnv([make_env] * 2, method)
    envs.seed(0)
    envs.reset()
    assert (envs.step(np.ones((2, 30)))[0] == expected[:2]).all()
    envs.close()
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert (pool.apply_async(batched_step).get(120) == expected).all()


def test_envs_in_threads_equal_envs_in_turn():
    def cost(seed):
        return play(gym.make(FLAGSHIP), swarm_gym.load_policy("cage"), seed=seed)

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(cost, range(8))) == list(map(cost, range(8)))
        assert all((result == batched_step()).all() for result in pool.map(batched_step, range(8)))


IN_A_LATE_THREAD = """
import threading
def run():
    import numpy as np, swarm_gym
    swarm_gym.set_num_threads(2)
    thetas = [{"d0": d0} for d0 in (0.6, 1.4)]
    controls = swarm_gym.load_plan("robust").controls
    print(swarm_gym.simulate("SwarmDefense-v0", controls, thetas).cost)
threading.Thread(target=lambda: (threading.main_thread().join(), run())).start()
"""


@pytest.mark.slow
def test_simulate_works_in_a_thread_that_outlives_the_main_one():
    # With a call in the main thread first, and with even the import left to the late thread.
    early, late = run_python("-c", IN_A_LATE_THREAD + "run()").stdout.splitlines()
    assert early == late == run_python("-c", IN_A_LATE_THREAD).stdout.strip()


@pytest.mark.slow
def test_switching_off_numba_gives_a_message_that_says_so():
    with pytest.raises(AssertionError, match=r"ValueError: .* Unset NUMBA_DISABLE_JIT"):
        run_python("-c", FIRST_STEP, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


def test_stepping_leaves_torchs_thread_count_alone():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    batched_step()
    assert torch.get_num_threads() == 3
    torch.set_num_threads(before)


def copy_package():
    source = Path(swarm_gym.__file__).parent
    return shutil.copytree(source, Path("swarm_gym"), ignore=shutil.ignore_patterns("__pycache__"))


@pytest.mark.slow
def test_the_cache_is_used_and_is_not_stale_after_an_edit_elsewhere():
    integrator = copy_package() / "sim" / "physics" / "integrator.py"
    cold, warm = (run_python("-c", FIRST_STEP) for _ in range(2))
    assert "compiling its" in cold.stderr
    assert (warm.stdout, warm.stderr) == (cold.stdout, "")
    integrator.write_text(integrator.read_text().replace("world.defender_drag", "2.0"))
    assert float(run_python("-c", FIRST_STEP).stdout) < float(cold.stdout) - 0.1


def add_one(values):
    values[0] += 1


@pytest.mark.parametrize(
    "fault", ["empty index", "cut-off code", "no room", "empty index and no room"]
)
def test_a_faulty_cache_only_costs_time(fault, monkeypatch, caplog):
    def run():
        caplog.clear()
        EntryPoint(add_one, "test")(values := np.zeros(1))
        assert values[0] == 1
        return caplog.text

    def fill(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("numba.config.CACHE_DIR", str(Path("cache").absolute()))
    run()
    (file,) = Path("cache").rglob("*.nbc" if fault == "cut-off code" else "*.nbi")
    file.write_bytes(file.read_bytes()[: 100 * (fault == "cut-off code")])
    if fault == "no room":
        file.unlink()
    with monkeypatch.context() as disk:
        if "no room" in fault:
            disk.setattr("os.replace", fill)
        assert "without its kernel cache" in run()
    if fault == "empty index and no room":  # Only now can it be emptied.
        assert "without its kernel cache" in run()
    assert "later starts load it" in run()
    assert run() == ""


@pytest.mark.slow
def test_works_with_nowhere_to_write():
    # A file where each folder should be stops root too, which permissions do not.
    (copy_package() / "sim" / "kernels" / "__pycache__").touch()
    Path("home").touch()
    homes = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(Path("home").absolute())
    )
    done = run_python("-c", FIRST_STEP, env=os.environ | homes)
    assert "NUMBA_CACHE_DIR" in done.stderr
    assert float(done.stdout) == pytest.approx(1 - np.exp(-1), abs=1e-3)


@pytest.mark.slow
def test_unlike_processors_share_no_cache_file():
    # Numba numbers a function's files without a lock, so one index for both would be a race.
    Path("tiny.py").write_text(
        "from swarm_gym.sim.compiling import EntryPoint\n"
        "def nothing(x): pass\n"
        "EntryPoint(nothing, 'tiny')(1)"
    )
    shared = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").absolute())}
    for processor in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}):
        assert "compiling" in run_python("tiny.py", env=shared | processor).stderr
    assert len(list(Path("cache").rglob("*.nbi"))) == 2


ON_THIS_INSTRUCTION_SET = """
import json, numpy as np, swarm_gym
from swarm_gym.sim.compiling import EntryPoint
from swarm_gym.sim.simd.arithmetic import rough_rsqrt_factors, rsqrt
from swarm_gym.sim.simd.memory import lanes, load, store
from swarm_gym.sim.simd.pack import PACK_BYTES

def inverse_roots(x, rough):
    for i in range(0, len(x), lanes(x)):
        root, unit = rough_rsqrt_factors(load(x, i))
        store(x, i, root * unit if rough else rsqrt(load(x, i)))

def error(kind, rough):
    squares = np.geomspace(1e-12, 1e24, 2**16).astype(kind)
    EntryPoint(inverse_roots, kind)(roots := squares.copy(), rough)
    return abs(roots * np.sqrt(squares, dtype=float) - 1).max()

errors = [error(kind, rough) for rough in (False, True) for kind in ("float64", "float32")]
hard = "SwarmDefenseHard-v0"
runs = swarm_gym.simulate(hard, swarm_gym.load_plan("robust", hard).controls, gradient=True)
print(json.dumps([PACK_BYTES, *errors, runs.cost[0], np.abs(runs.gradient).sum()]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"], ids=["plain", "avx2"])
def test_every_instruction_set_is_accurate_and_gives_the_same_gradient(features):
    if features and "+avx2" not in get_host_cpu_features():
        pytest.skip("This processor has no AVX2.")
    other = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": features,
        "NUMBA_CACHE_DIR": str(Path("cache").absolute()),
    }
    Path("roots.py").write_text(ON_THIS_INSTRUCTION_SET)
    narrow, native = (
        json.loads(run_python("roots.py", env=os.environ | e).stdout) for e in (other, {})
    )
    assert narrow[0] == 32
    np.testing.assert_array_less(np.maximum(narrow, native)[1:5], [6e-13, 4e-7, 6e-13, 6.2e-5])
    assert narrow[5:] == pytest.approx(native[5:], rel=1e-7)
