import math

import numpy as np
import pytest
from ishigami_hierarchy import EXACT, fine
from scipy import stats
from support import model_of

import graphuq as gq
from graphuq.backends import numpy_stage
from graphuq.backends.sampling import sums
from graphuq.compiler import Engine, ExecutionOptions, runs
from graphuq.frontend.program import Output, Program
from graphuq.ir.builder import Builder
from graphuq.methods.sampling import designs, segments
from graphuq.methods.sampling.hierarchy import Hierarchy
from graphuq.results.export import as_json

UNIT, NORMAL = gq.Uniform(0, 1), gq.Normal(0, 1)

# The counter, the key and the result, as published with the Random123 library.
KNOWN_ANSWERS = [
    "00000000 00000000 00000000 00000000 00000000 00000000 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff 408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
]


@pytest.fixture
def in_graph(monkeypatch):
    """Treat every sample as a long one."""
    monkeypatch.setattr(designs, "FEWEST_IN_GRAPH", 1)
    monkeypatch.setattr(sums, "BREAK_EVEN", 1)


def points_of(model, count, backend="numpy", copies=1, most=None):
    """Return the columns, and the model's values from a kernel that draws them for itself."""
    traced, design = Engine(model, ExecutionOptions(backend)), designs.random_design(count, 0)
    with traced.running([traced.model]) as engine:
        sampler = Hierarchy(engine, [engine.model]).sampler(design, copies)
        assert sampler.draws
        pieces = [piece for task in sampler.tasks() for piece in sampler.draw(task, most)]
        sets = None if copies == 1 else ()
        values = [engine.at_runs([engine.model], sets, columns, rows, count)[0] for _, rows, columns in pieces]
        assert not any(columns.are_read for _, _, columns in pieces)
        return np.hstack([list(columns) for _, _, columns in pieces]), np.concatenate(values, axis=-1)


@pytest.mark.parametrize("answer", KNOWN_ANSWERS)
def test_philox_gives_its_known_answers(answer, backend):
    words = [int(word, 16) for word in answer.split()]
    expected = [((high << 32 | low) // 2**12 + 0.5) / 2**52 for high, low in (words[6:8], words[8:])]
    builder = Builder()
    others = map(builder.constant, (words[1], [1, 2, words[2]], words[3]))
    first = builder.input()
    graph = builder.extract([first], [builder.compute("philox", (first, *others), tuple(words[4:6]))])
    program = Program(graph, ("a",), (), (Output(None, (3, 2)),), ())
    with Engine(fine, ExecutionOptions(backend)).running() as engine:
        evaluation = engine.evaluation_of(program, [np.full(3, float(words[0]))], 3)
        assert evaluation.values()[0][:, 2].tolist() == [expected] * 3
        assert evaluation.native == (backend == "native")


def test_each_input_has_its_distribution_and_they_are_independent(in_graph):
    laws = [stats.uniform(2, 3), stats.norm(5, 2), stats.lognorm(0.5, scale=3), stats.lognorm(0.3, loc=4)]
    laws += [stats.weibull_min(1.5), stats.gumbel_r(1, 2), stats.triang(0.2), stats.expon(1, 2), stats.uniform()]
    laws += [stats.gamma(3), stats.truncnorm(-1, 2), stats.uniform(-1, 2)]  # the first two have no formula
    columns, values = points_of(gq.Model(lambda v, unused: v, {"v": laws, "unused": NORMAL}), 5000, copies=2)
    drawn = np.vstack([columns[:12], columns[13:25]])
    assert values.reshape(24, -1) == pytest.approx(drawn, rel=1e-12)
    assert not columns[[12, 25]].any()
    shares = np.array([law.cdf(column) for law, column in zip(laws * 2, drawn, strict=True)])
    assert min(stats.kstest(row, "uniform").pvalue for row in shares) > 1e-3
    # Box and Muller's pairs share a radius, which the squares would show.
    for scores in (stats.norm.ppf(shares), stats.norm.ppf(shares) ** 2):
        with_next_row = np.corrcoef(np.vstack([scores[:, 1:], scores[:, :-1]]))
        assert abs(with_next_row - np.eye(48)).max() < 4.5 / math.sqrt(5000)


@pytest.mark.parametrize("other", [stats.lognorm(0.5), stats.gamma(3)])
def test_correlated_inputs_follow_their_copula(other, in_graph):
    inputs = {"a": UNIT, "b": NORMAL, "c": other}
    model = gq.Model(lambda a, b, c: np.array([a, b, c]), inputs, correlation={("a", "c"): 0.6})
    a, b, c = points_of(model, 10_000)[1][0]
    scores = [stats.norm.ppf(a), b, stats.norm.ppf(other.cdf(c))]
    assert np.cov(scores) == pytest.approx(np.array([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]]), abs=0.05)


def test_a_point_depends_on_neither_the_back_end_nor_the_blocks_nor_the_count(in_graph):
    model = gq.Model(lambda v, z: np.append(v, z), {"v": [gq.Uniform(1, 4)] * 5, "z": NORMAL})
    (long, _), (short, values) = points_of(model, 500), points_of(model, 333, "native", most=37)
    assert (short == values[0]).all()
    assert (long[:5, :333] == short[:5]).all()
    assert long[5, :333] == pytest.approx(short[5], abs=1e-14)


def test_threads_change_nothing_and_drawing_is_not_counted(in_graph, monkeypatch):
    monkeypatch.setattr(designs, "MOST_ROWS_IN_GRAPH", 1 << 12)
    monkeypatch.setattr(segments, "KEPT_VALUES", 1 << 13)
    one, three = (gq.monte_carlo(fine, 50_000, sensitivity="pick_freeze", threads=n) for n in (1, 3))
    assert (as_json(one), one.quantile(0.9)) == (as_json(three), three.quantile(0.9))
    for name, index in one.sobol_total.items():
        assert abs(index - EXACT["sobol_total"][name]) < 4 * index.error < 0.04
    assert gq.monte_carlo(fine, 50_000, sensitivity="pick_freeze", seed=1).mean != one.mean
    monkeypatch.undo()
    listed = gq.monte_carlo(fine, 50_000, sensitivity="pick_freeze")
    assert listed.mean != one.mean
    assert listed.cost == one.cost


def test_a_graph_that_is_cut_in_two_gets_the_same_points(in_graph, monkeypatch):
    merged = gq.monte_carlo(fine, 300, sensitivity="pick_freeze").sobol_total
    monkeypatch.setattr(runs, "LARGEST_SHARE", 0)
    assert gq.monte_carlo(fine, 300, sensitivity="pick_freeze").sobol_total == pytest.approx(merged)


def test_a_solver_keeps_its_points(monkeypatch):
    solver = gq.external(lambda a: a, vectorized=True)
    model = model_of(lambda a, b: solver(a) + b, NORMAL)
    before = gq.monte_carlo(model, 50).mean
    monkeypatch.setattr(designs, "FEWEST_IN_GRAPH", 1)
    assert gq.monte_carlo(model, 50).mean == before


def test_other_distributions_are_not_drawn_with_the_code_of_earlier_ones(in_graph):
    model = model_of(lambda x: x, UNIT)
    means = [gq.monte_carlo(model.with_inputs(x=gq.Uniform(n, n + 1)), 100, backend="numpy").mean for n in (0, 5)]
    assert means[1] - means[0] == pytest.approx(5)


def test_failed_points_are_drawn_again_to_be_named(in_graph):
    model = model_of(lambda x, y: np.sqrt(x) + y, gq.Normal(1, 1))
    with pytest.raises(gq.EvaluationError, match="such as x=-") as caught:
        gq.monte_carlo(model, 200)
    with pytest.warns(gq.GraphUQWarning, match="runs failed|outside its domain"):
        failures = gq.monte_carlo(model, 200, skip_failed=True).failures
    assert [run["inputs"]["x"] for run in failures["runs"]] == pytest.approx(caught.value.points["x"])
    assert (caught.value.points["x"] < 0).all()


def test_the_graph_does_not_grow_with_a_vector_input():
    model = gq.Model(lambda v: np.sum(v), {"v": [gq.Normal(n, 1) for n in range(4200)] + [UNIT]})
    traced = Engine(model, ExecutionOptions())
    with traced.running([traced.model]) as engine:
        sampler = Hierarchy(engine, [engine.model]).sampler(designs.random_design(100, 0), 1)
        assert len(sampler.draws.program(engine.program).graph.nodes) < 60
        ((_, rows, columns),) = sampler.draw(*sampler.tasks())
        values = engine.at_runs([engine.model], None, columns, rows, rows)
    assert values.mean() == pytest.approx(sum(range(4200)) + 0.5, abs=4 * math.sqrt(4200 / 100))


def test_drawn_inputs_that_are_taken_apart_still_run_in_large_blocks(in_graph, monkeypatch):
    blocks, fill = [], numpy_stage.NumpyStage._fill_block
    monkeypatch.setattr(numpy_stage, "MANY_INPUTS", 10)
    monkeypatch.setattr(numpy_stage, "DRAWN_ELEMENTS", 40)
    monkeypatch.setattr(numpy_stage.NumpyStage, "_fill_block", lambda s, job: blocks.append(job) or fill(s, job))
    model = gq.Model(lambda v: sum(v[i] * v[i - 1] for i in range(20)), {"v": [UNIT] * 20})
    gq.monte_carlo(model, 256, backend="numpy")
    assert 0 < len(blocks) < 10


def test_an_offset_costs_no_variance(in_graph):
    result = gq.monte_carlo(model_of(lambda x: {"x": x, "offset": 1e9 + x, "tiny": 1e-170 * x}, UNIT), 3000)
    assert [result.std["offset"], 1e170 * result.std["tiny"]] == pytest.approx([result.std["x"]] * 2, rel=1e-7)
