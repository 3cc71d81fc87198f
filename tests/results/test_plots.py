import re
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from studies import INPUTS, MODEL, PRICE, SCRIPT, study

import graphuq as gq
from graphuq import vv

pytestmark = pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
NORMALS = {"a": gq.Normal(0, 1), "b": gq.Normal(0, 1)}


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def linear():
    return gq.nipc(gq.Model(lambda a, b: {"y": 3 * a + 4 * b, "ramp": a * np.arange(4.0)}, NORMALS), 2)


def test_density_and_cdf_are_the_normals(linear, ax):
    assert linear.plot_density(ax=ax) is ax
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, stats.norm(0, 5).pdf(edges[1:] / 2 + edges[:-1] / 2), atol=1e-3)
    x, shares = linear.plot_cdf("ramp", component=2, ax=ax).lines[-1].get_data()
    np.testing.assert_allclose(shares, stats.norm(0, 2).cdf(x), atol=1e-3)


def test_a_discrete_output_shows_probabilities(ax):
    gq.nipc(gq.Model(lambda x: x * x, {"x": gq.Discrete([1, 2, 3], [0.2, 0.3, 0.5])}), 3).plot_density(ax=ax)
    tops = [segment[1] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(tops, [[1, 0.2], [4, 0.3], [9, 0.5]], atol=1e-3)


def test_a_band_has_the_quantiles(linear, ax):
    linear.plot_band(x=[0, 10, 20, 30], ax=ax)
    outline = ax.collections[0].get_paths()[0].vertices
    assert outline[outline[:, 0] == 30, 1].max() == pytest.approx(3 * 1.6449, abs=5e-3)


def test_sobol_bars_are_sorted_and_carry_the_intervals(linear, ax):
    linear.plot_sobol(ax=ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["b", "a"]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], [0.64, 0.36] * 2)
    sampled = study("monte_carlo")
    whiskers = sampled.plot_sobol(ax=Figure().add_subplot()).collections[1].get_segments()[0][:, 0]
    np.testing.assert_allclose(whiskers, sampled.interval("sobol_total")[PRICE][SCRIPT])


def test_convergence_and_fidelities_show_the_results_own_numbers(ax):
    result = study("misc")
    work, errors = result.plot_convergence(ax=ax).lines[0].get_data()
    assert (work[-1], errors[-1]) == (result.history["work"][-1], result.history["error"][-1])
    bars = result.plot_fidelities(ax=Figure().add_subplot()).patches
    assert [bar.get_width() for bar in bars] == [entry["runs"] for entry in result.fidelities]


def test_the_history_of_nipc_ends_within_its_tolerance():
    result = gq.nipc(gq.Model(lambda x: np.exp(-10 * x * x), {"x": gq.Uniform(-1, 1)}), rtol=1e-6)
    points, errors = result.history["points"], result.history["error"]
    assert (np.diff(points) > 0).all() and points[-1] == result.settings["level"]["x"]
    assert errors[-1] <= 1e-6 < errors[-2]


def test_a_rule_is_drawn_without_listing_it(ax):
    rule = gq.rule({"x": [gq.Normal(0, 1)] * 30}, 3)
    dots = rule.plot("x[4]", "x[9]", ax=ax).collections[0]
    assert sorted(set(dots.get_offsets()[:, 0].round(9))) == pytest.approx([-(3**0.5), 0, 3**0.5])
    assert (dots.get_sizes().max() - 4) / (dots.get_sizes().min() - 4) == pytest.approx(16)
    np.testing.assert_allclose(rule.plot("x[0]", ax=ax).lines[0].get_ydata(), [1 / 6, 2 / 3, 1 / 6])


def test_the_stage_graph_counts_evaluations(ax):
    gq.analyze(gq.Model(lambda a, b: np.hypot(np.sin(a), np.exp(b)), NORMALS), 5, structure="full").plot(ax=ax)
    boxes = [text.get_text() for text in ax.texts]
    assert sorted(boxes) == ["", "", "a\n5 × 1 ops", "a, b\n25 × 1 ops", "b\n5 × 1 ops"]  # and two arrows


def test_a_grid_study_is_drawn_with_its_extrapolation(ax):
    grids = vv.grid_study({"lift": [2.3, 1.9, 2.0], "drag": [1.4, 1.2, 1.1]}, spacing=[0.4, 0.2, 0.1])
    sizes, curve = grids.plot("drag", ax=ax).lines[-1].get_data()
    np.testing.assert_allclose(curve, 1 + sizes)
    assert grids.plot(ax=Figure().add_subplot()).get_title("left") == "lift: oscillatory convergence"


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda r, ax: r.plot_density("z", ax=ax), gq.InputError, "no output 'z'"),
        (lambda r, ax: r.plot_density(ax), gq.InputError, "pass axes as ax="),
        (lambda r, ax: r.plot_density(ax=ax.figure), gq.InputError, "one Matplotlib Axes"),
        (lambda r, ax: r.plot_cdf("ramp", ax=ax), gq.InputError, "component=, or use plot_band"),
        (lambda r, ax: r.plot_cdf("ramp", component=4, ax=ax), gq.InputError, r"shape \(4,\)"),
        (lambda r, ax: r.plot_band("y", ax=ax), gq.InputError, "Use plot_density"),
        (lambda r, ax: r.plot_band(x=[1, 2], ax=ax), gq.InputError, "each of the 4"),
        (lambda r, ax: r.plot_sobol("ramp", component=0, ax=ax), gq.NotComputedError, "constant"),
        (lambda r, ax: r.plot_convergence(ax=ax), gq.NotComputedError, "rtol"),
        (lambda r, ax: r.plot_fidelities(ax=ax), gq.NotComputedError, "misc or mfmc"),
        (lambda r, ax: gq.rule(NORMALS, 2).plot("c", ax=ax), gq.InputError, "no input 'c'"),
        (lambda r, ax: gq.rule(NORMALS, 2).plot(["a", "b"], ax=ax), gq.InputError, r"no input \['a', 'b'\]"),
    ],
)
def test_mistakes(draw, error, message, linear, ax):
    with pytest.raises(error, match=message):
        draw(linear, ax)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.text, self.plotted = [], [], [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        (self.plotted if self.tags[-1:] == ["text"] else self.text).append(data)


@pytest.mark.parametrize(("method", "plots"), [("misc", 9), ("mfmc", 6), ("fit_pce", 4), ("integrate", 2)])
def test_a_report_stands_alone_and_keeps_names_as_text(method, plots, tmp_path):
    before = dict(matplotlib.rcParams)
    study(method).report(tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    page = Page(source)
    assert dict(matplotlib.rcParams) == before
    assert page.tags.count("svg") == plots
    assert not {"script", "link", "img", "iframe"} & set(page.tags) and "http" not in source.replace("http-equiv", "")
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")#([^)"]+)', source)) <= set(ids)
    assert {*INPUTS, study(method).versions["numpy"], *study(method).settings, *study(method).warnings} <= {*page.text}
    if method == "misc":
        assert {"$rate$", "_load", f"Distribution of {PRICE}", "<script>alert…)</script>"} <= set(page.plotted)


def test_a_loaded_result_gives_the_same_report(tmp_path):
    study("rank_indices").save(tmp_path / "result.npz")
    gq.load(tmp_path / "result.npz").report(tmp_path / "later.html")
    study("rank_indices").report(tmp_path / "now.html")
    assert (tmp_path / "later.html").read_bytes() == (tmp_path / "now.html").read_bytes()


def test_a_report_of_nothing_uncertain(tmp_path):
    gq.nipc(gq.Model(lambda: 192.53, {}), 2).report(tmp_path / "report.html")
    assert "192.53" in Page((tmp_path / "report.html").read_text(encoding="utf-8")).text


@pytest.mark.parametrize(
    "shown",
    [lambda: study("nipc"), lambda: MODEL, lambda: gq.analyze(MODEL), lambda: vv.sample_study({SCRIPT: np.arange(30)})],
)
def test_jupyter_gets_tables_in_which_names_stay_text(shown):
    page = Page(shown()._repr_html_())
    assert "table" in page.tags and "script" not in page.tags
    assert SCRIPT in page.text and SCRIPT in str(shown())


def test_importing_loads_no_heavy_library():
    heavy = "{'matplotlib', 'jinja2', 'networkx', 'sympy', 'pandas', 'scipy', 'rich', 'llvmlite'}"
    script = f"import sys, graphuq; [getattr(graphuq, n) for n in graphuq.__all__]; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
