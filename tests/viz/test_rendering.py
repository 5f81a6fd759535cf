import tracemalloc
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import imageio_ffmpeg
import numpy as np
import pytest
from matplotlib import pyplot as plt
from PIL import Image
from support.common import FLAGSHIP, SMALL, SMALL_TOML, play

from swarm_gym import load_policy
from swarm_gym.policies.rollout import record
from swarm_gym.viz.frames import HEADER, draw_frame
from swarm_gym.viz.movie import write_movie


def test_record_video_needs_no_display():
    env = gym.make(FLAGSHIP, scenario=SMALL, render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, "videos", episode_trigger=lambda _: True)
    play(env, load_policy("cage", SMALL), seed=0)
    env.close()
    (video,) = Path("videos").glob("*.mp4")
    assert imageio_ffmpeg.count_frames_and_secs(video)[0] == SMALL.horizon + 1


def test_human_mode_shows_each_step_in_a_window():
    plt.switch_backend("agg")
    human, array = (
        gym.make(FLAGSHIP, scenario=SMALL, render_mode=m) for m in ("human", "rgb_array")
    )
    for env in (human, array):
        env.reset(seed=0)
        env.step(np.ones(9))
    assert (plt.figure("swarm-gym").axes[0].images[0].get_array() == array.render()).all()
    human.close()
    assert not plt.fignum_exists("swarm-gym")


def test_destroyed_attackers_fade():
    episode = record(load_policy("hold", SMALL), SMALL, SMALL.theta_rows([{}])[0])
    orange = []
    for survival in (1, 0):
        changed = replace(episode, vector=episode.vector[:3].copy())
        changed.attacker_survival[:] = survival
        picture = draw_frame(changed)[HEADER:].astype(int)
        orange.append((picture[..., 0] - picture[..., 2] > 150).sum())
    assert orange[0] > 100
    assert orange[1] == 0


def test_a_gif_shows_each_frame_whole():
    episode = record(load_policy("cage", SMALL), SMALL, SMALL.theta_rows([{}])[0])
    write_movie(Path("x.gif"), episode)
    with Image.open("x.gif") as movie:
        assert (movie.info["loop"], movie.info["duration"]) == (0, 80)
        movie.seek(movie.n_frames - 1)
        shown = np.array(movie.convert("RGB"), int)
    # Trails differ, since the movie has frames between the steps; a stale dot would differ by more.
    errors = abs(shown - draw_frame(episode)).max(-1)
    assert np.median(errors) < 8
    assert (errors > 64).mean() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["gif", "mp4"])
def test_a_longer_movie_takes_no_more_memory(monkeypatch, suffix):
    monkeypatch.setattr(
        "swarm_gym.viz.movie.draw_frame", lambda *_, **__: np.zeros((448, 800, 3), np.uint8)
    )
    peaks = []
    for horizon in (11, 59):
        scenario = SMALL.replace(horizon=horizon)
        episode = record(load_policy("hold", scenario), scenario, scenario.theta_rows([{}])[0])
        tracemalloc.start()
        write_movie(Path(f"{horizon}.{suffix}"), episode)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("suffix", ["gif", "mp4", "png"])
def test_render_writes_each_kind_of_file(cli, suffix):
    path = Path(f"out/x.{suffix}")
    result = cli.json(
        "render", "cage", "--scenario", SMALL_TOML, "--out", path, "--theta", "d0=0.7"
    )
    env, options = gym.make(FLAGSHIP, scenario=SMALL), {"theta": {"d0": 0.7}}
    cost = play(env, load_policy("cage", SMALL), seed=0, options=options)
    assert result["hvu_survival"] == pytest.approx(1 - cost)
    assert list(path.parent.iterdir()) == [path]
    if suffix == "mp4":
        assert imageio_ffmpeg.count_frames_and_secs(path)[0] == 17
    else:
        with Image.open(path) as image:
            assert (image.n_frames, image.width) == ((17, 800) if suffix == "gif" else (1, 1600))
