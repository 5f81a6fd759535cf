"""The figure of H(t) that `swarm-gym check` and the report draw."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from swarm_gym.ocp.planning.check.plan_check import PlanReport
from swarm_gym.viz.plots import Curves, lines

SMOOTHED_CAPTION = (
    "The exact H of a chaotic plan is noise, so its plot shows H from the softened costates on "
    "fresh θ, with a 95% band. H alone ranks no plans; the finite steps do."
)


def hamiltonian_figure(
    reports: Mapping[str, PlanReport], order: Sequence[str] = (), narrow: bool = False
) -> Figure:
    """A panel for each plan."""
    panels: dict[str, Curves] = {}
    bands = {}
    for name, report in reports.items():
        if report.verdict == "chaotic":
            smoothed = report.smoothed
            panels[f"time ({name}, smoothed)"] = {name: (smoothed.times, smoothed.hamiltonian)}
            bands[name] = smoothed.low, smoothed.high
        else:
            panels[f"time ({name})"] = {name: (report.times, report.hamiltonian)}
    return lines(panels, "H", log=False, order=order, share_y=False, bands=bands, narrow=narrow)
