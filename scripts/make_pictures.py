"""Remakes the pictures of the README, the tutorial and the gallery: `python scripts/make_pictures.py [NAME ...]`."""

import re
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import graphuq as gq
from graphuq import vv
from graphuq.drawing import BLUE, ORANGE

ROOT = Path(__file__).parents[1]
PICTURES: dict[str, Callable[[Axes, Axes], Any]] = {}


def picture(draw: Callable[[Axes, Axes], Any]) -> None:
    PICTURES[draw.__name__] = draw


def example(name: str) -> Any:
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def first_model(page: str) -> gq.Model:
    """Run a page's first block of code, and return its model."""
    names: dict[str, Any] = {"print": lambda *_: None}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[0], names)
    return next(value for value in names.values() if isinstance(value, gq.Model))


@picture
def readme(left: Axes, right: Axes) -> None:
    chip = first_model("README.md")
    gq.analyze(chip, 5, structure="full").plot(ax=left)
    gq.study(chip).plot_density(ax=right).set_xlabel("temperature, °C")


@picture
def tutorial(left: Axes, right: Axes) -> None:
    chip = first_model("docs/tutorial.md")
    left.figure.set_figheight(5)
    gq.analyze(chip, structure="full").plot(ax=left).set_title("The full grid", loc="left", fontweight="bold")
    gq.analyze(chip).plot(ax=right).set_title("The chosen groups", loc="left", fontweight="bold")


@picture
def uav(left: Axes, right: Axes) -> None:
    gq.analyze(model := example("uav").uav, 5, structure="full").plot(ax=left)
    gq.study(model).plot_density(ax=right).set_xlabel("stored energy, MJ")


@picture
def air_taxi(left: Axes, right: Axes) -> None:
    result = gq.nipc(example("air_taxi").air_taxi, 4)
    result.plot_density(ax=left).set_xlabel("sound level, dB")
    result.plot_sobol(ax=right)


@picture
def solar_year(left: Axes, right: Axes) -> None:
    result = gq.nipc(example("solar_year").solar_year, 4)
    result.plot_sobol(ax=left)
    result.plot_main_effects(ax=right)


@picture
def epidemic(left: Axes, right: Axes) -> None:
    result = gq.nipc(example("epidemic").epidemic, rtol=1e-3)
    result.plot_density("beds_per_1000", ax=left)
    result.plot_sobol("beds_per_1000", ax=right)


@picture
def truss(left: Axes, right: Axes) -> None:
    found = example("truss")
    draw = np.exp(found.FIELD @ np.random.default_rng(3).standard_normal(found.MODES))
    for bar, share in zip(found.BARS, (draw - draw.min()) / np.ptp(draw), strict=True):
        left.plot(*found.JOINTS[list(bar)].T, color=matplotlib.colormaps["viridis"](share), linewidth=2.5)
    left.set(aspect=1.5, ylim=(-6, 9))
    left.set_axis_off()
    left.set_title(f"One draw of the modulus: {draw.min():.2f} to {draw.max():.2f} of steel's", loc="left", size=10)
    places = found.JOINTS[2:-2:2, 0]
    gq.study(found.truss).plot_band("deck", x=places, ax=right).set(xlabel="along the span, m", ylabel="sag, mm")


@picture
def pipeline(left: Axes, right: Axes) -> None:
    result = gq.study(example("pipeline").pipeline)
    result.plot_cdf(ax=left).set_xlabel("flow, l/s")
    result.plot_main_effects(ax=right)


@picture
def coupled_wing(left: Axes, right: Axes) -> None:
    result = gq.nipc(example("coupled_wing").coupled_wing)
    result.plot_density("margin", ax=left)
    result.plot_sobol("margin", ax=right)


@picture
def tie_rod(left: Axes, right: Axes) -> None:
    model = example("tie_rod").tie_rod
    solver = gq.external(model.function, cost=60)
    gq.reliability(model, below=0).plot_limit_state(ax=left)
    gq.reliability(gq.Model(lambda **inputs: solver(**inputs), model.inputs), below=0).plot_limit_state(ax=right)


@picture
def robust_uav(left: Axes, right: Axes) -> None:
    found = example("robust_uav")
    (result := found.robust()).plot_convergence(ax=left)
    stations = np.linspace(0, found.SPAN / 2, found.STATIONS)
    right.plot(stations, found.uav.inputs["chords"], "--", color=ORANGE, label="start")
    right.fill_between(stations, result.design["chords"], color=BLUE, alpha=0.6, label="optimum")
    right.set(xlabel="from the root, m", ylabel="chord, m", ylim=(0, None))
    right.spines[["top", "right"]].set_visible(False)
    right.legend(frameon=False)


@picture
def heat_sink(left: Axes, right: Axes) -> None:
    (emulated := gq.emulate(example("heat_sink").heat_sink)).emulation.plot(ax=left)
    gq.study(emulated).plot_sobol(ax=right)


@picture
def cooling_fin(left: Axes, right: Axes) -> None:
    gq.analyze(model := example("cooling_fin/study").heat_sink).plot(ax=left)
    gq.nipc(model, 4).plot_density("margin", ax=right)


@picture
def turbine_blade(left: Axes, right: Axes) -> None:
    found = example("turbine_blade")
    mesh, field = found.matrices()[0].mesh, found.temperatures(30, 1500, 16_000, 4000, 600, 1500)
    colours = left.tricontourf(*mesh.p, mesh.t.T, field, 8, cmap="inferno")
    left.figure.colorbar(colours, ax=left, orientation="horizontal", label="nominal temperature, K", shrink=0.8)
    left.set_aspect(1)
    left.set_axis_off()
    gq.hdmr(found.damage, rtol=0.02).plot_sobol(ax=right)


@picture
def advection_diffusion(left: Axes, right: Axes) -> None:
    found = example("advection_diffusion")
    result = gq.misc(found.advection_diffusion, budget=0.1, cost=found.cost)
    result.plot_convergence(ax=left)
    result.plot_sobol(ax=right)


@picture
def nozzle(left: Axes, right: Axes) -> None:
    found = example("nozzle")
    result = gq.misc(found.nozzle, budget=20_000, cost=found.cost)
    result.plot_fidelities(ax=left)
    result.plot_density("strain_ratio", ax=right)


@picture
def ishigami_hierarchy(left: Axes, right: Axes) -> None:
    found = example("ishigami_hierarchy")
    result = gq.mfmc(found.MODELS, 400, costs=found.COSTS, sensitivity="pick_freeze")
    result.plot_fidelities(ax=left)
    result.plot_sobol(ax=right)


@picture
def telescope(left: Axes, right: Axes) -> None:
    result = gq.monte_carlo(example("telescope").telescope, 20_000, sensitivity="rank")
    result.plot_density("wavefront", ax=left)
    result.plot_sobol("wavefront", ax=right)


@picture
def airfoil(left: Axes, right: Axes) -> None:
    grids = vv.grid_study(example("airfoil").SOLUTIONS, spacing=[1, 2, 4, 8, 16])
    grids.plot("drag", ax=left)
    grids.plot("lift", ax=right)


def drawn(name: str) -> Figure:
    figure = Figure((9.5, 3.2), layout="constrained")
    PICTURES[name](*figure.subplots(1, 2))
    return figure


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT))
    from benchmarks.timing import save  # which also puts the examples on the path

    with matplotlib.rc_context({"font.size": 9}):
        for chosen in sys.argv[1:] or PICTURES:
            save(drawn(chosen), ROOT / "docs" / "pictures" / f"{chosen}.svg")
