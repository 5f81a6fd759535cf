"""Draws an engagement with Pillow, which needs no display: the field, and the fight close up."""

from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from swarm_gym.common.checks import Array
from swarm_gym.sim.state import Observation, State

PANEL = 400
HEADER = 48
TRAIL_STEPS = 5
CLOSE_UP_RADIUS = 4.5
_OVERSAMPLE = 2
_PAPER = (250, 250, 247)
_INK = (35, 38, 45)
_GRID = (218, 220, 222)
_ATTACKER = (213, 78, 20)
_DEFENDER = (0, 104, 178)
_HVU = (16, 140, 96)

_AZIMUTH = np.radians(-58)
_ELEVATION = np.radians(26)
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
_TOWARD = np.array([*(np.cos(_ELEVATION) * np.array([_RIGHT[1], -_RIGHT[0]])), np.sin(_ELEVATION)])
# Rows: the screen's right, its up, and the direction toward the viewer.
CAMERA = np.array([_RIGHT, np.cross(_TOWARD, _RIGHT), _TOWARD])


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def _ink(colour: tuple[int, int, int], opacity: float) -> tuple[int, ...]:
    return (*colour, round(255 * float(opacity)))


class _Panel:
    """A perspective view of the ball of `radius` around the HVU."""

    def __init__(self, radius: float) -> None:
        self.radius = radius
        self.size = PANEL * _OVERSAMPLE
        self.image = Image.new("RGB", (self.size, self.size), _PAPER)
        self.pen = ImageDraw.Draw(self.image, "RGBA")

    def project(self, points: Array) -> tuple[Array, Array]:
        """Pixels, and a magnification that grows toward the viewer."""
        view = (points / self.radius).clip(-50, 50) @ CAMERA.T
        zoom = 4 / np.maximum(4 - view[..., 2], 1)
        return self.size * (0.5 + 0.46 * view[..., :2] * (1, -1) * zoom[..., None]), zoom

    def line(self, points: Array, colour: tuple[int, ...], width: int) -> None:
        self.pen.line(self.project(points)[0].ravel().tolist(), colour, width, joint="curve")

    def floor(self, spacing: float) -> None:
        angle = np.linspace(0, 2 * np.pi, 73)
        ring = np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)
        for radius in np.arange(spacing, self.radius * 1.01, spacing):
            self.line(radius * ring, _GRID, 2)
        for spoke in ring[:36:18]:
            self.line(self.radius * np.array([spoke, -spoke]), _GRID, 2)

    def agents(self, history: State | Observation, dot: float, trail: int) -> None:
        paths = np.concatenate([history.attacker_position, history.defender_position], 1)
        paths = paths[-trail - 1 :]
        alive = np.concatenate([history.attacker_survival[-1], history.defender_survival[-1]])
        pixels, zoom = self.project(paths[-1])
        looks = [(_ATTACKER, 1.0)] * history.attackers + [(_DEFENDER, 1.8)] * history.defenders
        for agent, (colour, scale) in enumerate(looks):
            self.line(
                paths[:, agent], _ink(colour, 0.05 + 0.14 * scale * alive[agent]), int(2 * scale)
            )
        for position in history.defender_position[-1]:  # A stalk down to the plane shows height.
            self.line(np.array([position, position * (1, 1, 0)]), _ink(_INK, 0.35), 1)

        def draw(chosen: Array) -> None:
            for agent in chosen:
                (colour, scale), (x, y) = looks[agent], pixels[agent]
                r = dot * scale * zoom[agent] ** 2
                opacity = 0.08 + 0.92 * alive[agent]
                box = x - r, y - r, x + r, y + r
                self.pen.ellipse(box, _ink(colour, opacity), _ink(_PAPER, opacity), 1)

        behind, in_front = np.split(np.argsort(zoom), [int((zoom <= 1).sum())])
        draw(behind)
        self._hvu(2.6 * dot, history.hvu_survival[-1])
        draw(in_front)

    def _hvu(self, r: float, survival: float) -> None:
        c = self.size / 2
        corners = [(c - r, c), (c, c - r), (c + r, c), (c, c + r)]
        self.pen.polygon(corners, _ink(_HVU, 0.1 + 0.9 * survival), _INK, 2)


def draw_frame(history: State | Observation, trail: int = TRAIL_STEPS) -> Array:
    """The last of a run of states, with trails, as (height, width, 3) bytes."""
    start = np.concatenate([history.attacker_position[0], history.defender_position[0]])
    field = max(float(np.linalg.norm(start, axis=-1).max()), CLOSE_UP_RADIUS)
    frame = Image.new("RGB", (2 * PANEL, HEADER + PANEL), _PAPER)
    pen = ImageDraw.Draw(frame)
    views = [
        ("Whole field", field, 5 * np.ceil(field / 25), 4.0),
        ("Close-up", CLOSE_UP_RADIUS, 1, 7.0),
    ]
    for column, (title, radius, spacing, dot) in enumerate(views):
        panel = _Panel(radius)
        panel.floor(spacing)
        panel.agents(history, dot, trail)
        frame.paste(panel.image.reduce(_OVERSAMPLE), (column * PANEL, HEADER))
        pen.text(
            (column * PANEL + 12, HEADER + 8), f"{title}, rings every {spacing:g}", _INK, _font(13)
        )
    pen.line([(0, HEADER), (2 * PANEL, HEADER)], _GRID)
    pen.line([(PANEL, HEADER), (PANEL, HEADER + PANEL)], _GRID)
    attackers, defenders = history.attacker_survival[-1], history.defender_survival[-1]
    captions = [
        (12, f"t = {history.time[-1]:g}", _INK),
        (110, f"HVU survival {history.hvu_survival[-1]:.4f}", _HVU),
        (360, f"attackers {attackers.sum():.1f} / {len(attackers)}", _ATTACKER),
        (590, f"defenders {defenders.sum():.1f} / {len(defenders)}", _DEFENDER),
    ]
    for x, text, colour in captions:
        pen.text((x, 13), text, colour, _font(19))
    return np.array(frame)
