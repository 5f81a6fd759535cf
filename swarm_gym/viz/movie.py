"""Frames in motion: in a window, or as a GIF, an MP4 or a sheet of snapshots."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

from swarm_gym.common.checks import Array, one_of, require_extra
from swarm_gym.common.notes import log
from swarm_gym.sim.state import Observation
from swarm_gym.storage.files import PathLike, replacing
from swarm_gym.storage.runs import claim_file
from swarm_gym.viz.frames import HEADER, PANEL, draw_frame

SUFFIXES = (".gif", ".mp4", ".png")
FPS = 12
_GIF_COLOURS = 48
_PALETTE_FRAMES = 12


class Window:
    """That of render_mode="human"."""

    def __init__(self, fps: int) -> None:
        from matplotlib import pyplot as plt  # It is slow to import.

        self._pyplot = plt
        self._pause = 1 / fps
        self._figure = plt.figure("swarm-gym", figsize=(8, 4.48))
        self._axes = self._figure.add_axes((0, 0, 1, 1))
        self._on_screen = self._figure.canvas.required_interactive_framework is not None
        if self._on_screen:
            self._figure.show()
        else:
            log.warning(
                "Matplotlib has no display to draw on; use render_mode='rgb_array' instead."
            )

    def show(self, frame: Array) -> None:
        self._axes.clear()
        self._axes.set_axis_off()
        self._axes.imshow(frame)
        if self._on_screen:
            self._figure.canvas.draw_idle()
            self._figure.canvas.start_event_loop(self._pause)

    def close(self) -> None:
        self._pyplot.close(self._figure)


def check_destination(path: Path) -> None:
    if one_of("file type", path.suffix.lower(), SUFFIXES) == ".mp4":
        require_extra("imageio_ffmpeg", "video")


def _until(episode: Observation, step: int) -> Observation:
    return Observation(episode.vector[: step + 1], episode.attackers, episode.defenders)


def _frames(episode: Observation, stride: int = 1) -> Iterator[Array]:
    """Two frames for each step, drawn as they are asked for; the one between is interpolated."""
    vector = np.repeat(episode.vector, 2, 0)[:-1]
    vector[1::2] = (episode.vector[:-1] + episode.vector[1:]) / 2
    smooth = Observation(vector, episode.attackers, episode.defenders)
    return (draw_frame(_until(smooth, step), trail=10) for step in range(0, len(vector), stride))


def snapshots(episode: Observation) -> Array:
    """The start, a third, two thirds, and the end with whole paths."""
    last = len(episode.vector) - 1
    a, b, c = (draw_frame(_until(episode, round(last * third / 3))) for third in range(3))
    return np.vstack([np.hstack([a, b]), np.hstack([c, draw_frame(episode, trail=last)])])


def write_movie(path: PathLike, episode: Observation, force: bool = False) -> None:
    """Draw an episode.

    Args:
        path: A .gif, an .mp4 (with the `video` extra), or a .png for four snapshots.
        episode: From `benchmark.record_episode`, or `view` of one episode's observations.
        force: Whether to delete a file already at `path`. Otherwise it is moved aside.
    """
    if not (isinstance(episode, Observation) and episode.vector.ndim == 2):
        raise ValueError("episode must come from record_episode, or be a view of (steps, size).")
    path = Path(path)
    check_destination(path)
    with claim_file(path, force=force) as target, replacing(target) as draft:
        if path.suffix.lower() == ".png":
            Image.fromarray(snapshots(episode)).save(draft, optimize=True)
        elif path.suffix.lower() == ".gif":
            _write_gif(draft, episode)
        else:
            _write_mp4(draft, _frames(episode))


def _write_gif(path: Path, episode: Observation) -> None:
    """Frame by frame, since Pillow's `save_all` holds them all in memory."""
    samples = _frames(episode, -(-2 * len(episode.vector) // _PALETTE_FRAMES))
    sheet = Image.fromarray(np.vstack(list(samples)))
    palette = sheet.quantize(_GIF_COLOURS, Image.Quantize.MAXCOVERAGE)
    colours = palette.getpalette() or []
    clear = _GIF_COLOURS
    screen = Image.new("P", (2 * PANEL, HEADER + PANEL))
    screen.putpalette(colours + [0] * (3 * (clear + 1) - len(colours)))
    with path.open("wb") as stream:
        stream.writelines(GifImagePlugin.getheader(screen, info={"loop": 0})[0])
        before = None
        for frame in _frames(episode):
            now = np.array(
                Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE)
            )
            # What has not changed is left clear, which compresses well.
            changes = Image.fromarray(
                now if before is None else np.where(now == before, clear, now)
            )
            timing = {"duration": 1000 // FPS, "disposal": 1, "transparency": clear}
            stream.writelines(GifImagePlugin.getdata(changes, (0, 0), **timing))
            before = now
        stream.write(b";")


def _write_mp4(path: Path, frames: Iterable[Array]) -> None:
    import imageio_ffmpeg

    writer = imageio_ffmpeg.write_frames(str(path), (2 * PANEL, HEADER + PANEL), fps=FPS, quality=8)
    with closing(writer):
        writer.send(None)
        for frame in frames:
            writer.send(frame)
