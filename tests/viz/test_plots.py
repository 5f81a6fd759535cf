"""The plots of the report and the manual."""

import pytest

from swarm_gym import viz


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 4, 6])
def test_long_names_stay_inside_the_figure_and_apart(count, narrow):
    names = [f"shipped-robust-number-{index}" for index in range(count)]
    panels = {f"time ({name}, smoothed)": {name: ([0, 1], [1e-3, 1])} for name in names}
    figure = viz.lines(panels, "H", narrow=narrow)
    figure.draw_without_rendering()
    labels = [axes.xaxis.label.get_window_extent() for axes in figure.axes]
    for box in (*labels, figure.legends[0].get_window_extent()):
        assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert all(box.count_overlaps(labels) == 1 for box in labels)
