"""The window of render_mode="human"."""

from matplotlib import pyplot as plt

from swarm_gym.common.checks import Array
from swarm_gym.common.notes import log


class Window:
    def __init__(self, fps: int) -> None:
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
        plt.close(self._figure)
