"""Python loops that are rolled into scans, against the unrolled graph and against a plain call."""

import gc
import random

import numpy as np
import pytest
import reference_models
from solar_year import battery_year

import graphuq as gq
from graphuq.compiler.programs import interactions_of, program_for
from graphuq.frontend.recording import Recording, tracing
from graphuq.frontend.traced import Traced, lift
from graphuq.ir.graph import Rolled, nested
from graphuq.ir.interpreter import interpret
from graphuq.ir.rolling import copying, rolled, steps, unrolled
from graphuq.ir.verifier import verify
from graphuq.passes import dependencies
from graphuq.passes.cost import CostByDependency

POINT = [0.7, 1.3, -0.4]


def graphs(function, longest=100):
    """Return the graph as it was traced, and rolled."""
    recording = Recording()
    inputs = [recording.builder.input() for _ in POINT]
    with tracing(recording):
        outputs = [lift(value).node for value in function(*(Traced(recording, node) for node in inputs))]
    return recording.builder.extract(inputs, outputs), verify(rolled(recording.builder, inputs, outputs, longest))


def size(graph):
    return len(list(nested(graph.nodes)))


def checked(function):
    plain, short = graphs(function)
    expected = interpret(plain, POINT, None)
    for graph in (short, verify(unrolled(short))):
        for found, value in zip(interpret(graph, POINT, None), expected, strict=True):
            np.testing.assert_array_equal(found, value, strict=True)
    for value, called in zip(expected, function(*np.array(POINT)), strict=True):
        np.testing.assert_allclose(value, called, rtol=1e-9, atol=1e-12)
    before, after = CostByDependency(plain, 3, 0), CostByDependency(short, 3, 0)
    assert after.output_masks == before.output_masks
    return short, before, after


def random_program(seed):
    """Write a loop from statements that are each run at every step, or only at some."""
    choose = random.Random(seed)
    names = ["x", "y", "z", "x", "y", "old", "a", "b", "c", "t", "w[i]", "v[i]", "u[1]", "0.5", "1.0"]

    def term():
        forms = ["np.sin({} + {})", "np.tanh({} * {})", "np.maximum({}, {}) / 2", "{} / (2 + np.cos({}))"]
        forms += ["np.where({} > 0.3, {}, 0.1)", "0.4 * ({} - {})"]
        return choose.choice(forms).format(choose.choice(names), choose.choice(names))

    def statement():
        target = choose.choice("xyz")
        return choose.choice(
            [
                *[f"{target} = 0.5 * {target} + {term()}"] * 4,
                f"{target} = {term()}",
                f"old, z = z, {term()}",
                f"total = total + {term()} * c",
                f"kept.append({term()})",
                f"u = 0.5 * u[::-1] + {term()}",
                f"u[1:-1] += 0.1 * (u[2:] - u[:-2]) * {term()}",
                f"u[{choose.choice(['0', 'i % 10'])}] = {term()}",
                "x = x / 2 + np.sum(u) / 20",
                f"for j in range({choose.choice([2, 7, 12])}): y = 0.3 * y + np.sin(j * {term()})",
                "y = gq.scan(lambda s, _: (np.cos(s * a), None), y, length=3)[0]",
            ]
        )

    conditions = ["True"] * 12 + ["i % 5 == 2", "i % 16 == 15", "i == 0", "i > 20", "w[i] > 0"]
    body = [f"  if {choose.choice(conditions)}:\n   {statement()}" for _ in range(choose.randint(2, 7))]
    count = choose.choice([30, 64, 101])
    state = choose.choice(["a, b, c", "a, a * b, 0.0", "a * b * c, 1.0, b"])
    start = f" x, y, z, old, total, kept = {state}, 0.2, 0.0, [a]"
    ends = choose.sample(["x", "y + z", "total", "np.stack(kept)", "sum(kept)", "u", "kept[len(kept) // 2]"], 4)
    lines = ["def f(a, b, c):", start, " u, v = b * np.linspace(0, 1, 10), np.cos(a * np.arange(200))"]
    lines += [f" for i in range({count}):", "  t = i / 8", *body, f" return {', '.join(ends)}"]
    namespace = {"np": np, "gq": gq, "w": np.random.default_rng(seed).choice([0.0, 1.0, 0.3, 2.0], count)}
    exec("\n".join(lines), namespace)
    return namespace["f"]


def test_random_loops_keep_their_values_dependencies_and_work():
    shortened = 0
    for seed in range(20):
        short, before, after = checked(random_program(seed))
        assert after.total.work < 1.1 * before.total.work, seed
        shortened += any(isinstance(node.parameter, Rolled) for node in short.nodes)
    assert shortened >= 10


def sampled(a, b, c):
    x, total = a, 0.0
    for i in range(200):
        x = x + 0.01 * np.sin(x * b + i / 10)
        if i % 25 == 7:
            total = total + c * np.exp(x)
        x = x * 0.999
    return [total]


def controlled(a, b, c):
    x = a * b
    for i in range(10):
        force = np.tanh(b * x + i)
        for j in range(90):
            x = x + 0.01 * (force - x**3 + j / 9)
    return [x]


def cells(a, b, c):
    u = [a * b + cell for cell in range(5)]
    for _ in range(100):
        u = [u[i] + 0.1 * b * (u[i - 1] + u[(i + 1) % 5] - 2 * u[i]) for i in range(5)]
    return u


def in_place(a, b, c):
    u = np.zeros(20) + a * b
    for i in range(100):
        u[1:-1] += 0.2 * b * (u[2:] - 2 * u[1:-1] + u[:-2]) + np.sin(i / 50)
        u[0] = u[1]
    return [u]


def two_step(a, b, c):
    x = [a, a + b]
    for i in range(300):
        x.append(2 * x[-1] - x[-2] - 0.01 * np.sin(x[-1]) * (1.0 if i % 3 else 0.5))
    return [np.stack(x)]


def different_first_step(a, b, c):
    x = a
    for i in range(200):
        x = np.sqrt(x + b) if i == 0 else x + 0.01 * np.cos(x)
    return [x]


def one_after_another(a, b, c):
    history = [a]
    for i in range(300):
        history.append(0.9 * history[-1] + i / 300)
    return [sum(np.exp(b * value) for value in history)]


def solved(a, b, c):
    x = a * b
    for i in range(40):
        x = gq.solve(lambda y, right=x + i / 40: y + 0.1 * b * y**3 - right, x) / 2
    return [x]


@pytest.mark.parametrize(
    "function", [sampled, controlled, cells, in_place, two_step, different_first_step, one_after_another]
)
def test_a_loop_becomes_a_few_nodes(function):
    short, before, after = checked(function)
    assert size(short) < min(170, size(before.graph) / 5)
    grid = [[0], [1], [2]], [5, 5, 5]
    assert after.on_grid(*grid).work == pytest.approx(before.on_grid(*grid).work, rel=0.03)


def test_a_root_in_each_step_is_rolled_with_it():
    assert size(checked(solved)[0]) < 60


def test_long_values_are_not_collected_at_every_step_for_a_few_samples():
    def snapshots(a, b, c):
        u, kept = a * np.linspace(0, 1, 3000), []
        for i in range(200):
            u = 0.9 * u + np.sin(u) / 10
            kept += [u] * (i % 50 == 49)
        return [np.stack(kept)]

    short = checked(snapshots)[0]
    assert size(short) < 70
    assert max(node.size for node in nested(short.nodes)) == 4 * 3000


def test_a_loop_that_would_store_too_much_keeps_its_groups(monkeypatch):
    for module in (steps, copying, dependencies):
        monkeypatch.setattr(module, "MOST_STORED", 90)

    def two_groups(a, b, c):
        x, total = a, a * b
        for _ in range(700):
            x = np.sin(x) + 0.1
            total = total + b * x
        return [total]

    short, before, after = checked(two_groups)
    assert size(short) < 150
    assert after.by_mask[1].work == before.by_mask[1].work


def test_steps_that_each_add_an_input_stay_unrolled():
    def walk(v):
        x = 0.0
        for noise in v:
            for _ in range(2):
                x = 0.9 * x + np.sin(noise * x) / 2 + noise
        return x

    graph = program_for(gq.Model(walk, {"v": [gq.Uniform(0, 1)] * 500})).graph
    assert len(graph.nodes) > 6000 and not any(node.body for node in graph.nodes)


def test_a_stencil_is_rolled_though_the_output_needs_only_part_of_its_last_steps():
    def ring(a, b, c):
        u = [a * b + cell for cell in range(16)]
        for _ in range(40):
            u = [u[i] + b * (u[i - 1] - u[(i + 1) % 16]) for i in range(16)]
        return [u[3]]

    short, before, after = checked(ring)
    assert size(short) < size(before.graph) / 5
    assert after.total.work == pytest.approx(before.total.work, rel=0.03)


def test_the_air_taxi_is_one_loop_that_runs_natively_on_125_trajectories():
    model = gq.Model(*reference_models.MODELS["air_taxi"])
    result = gq.nipc(model, 5, structure="full")
    assert size(program_for(model).graph) < 700
    assert gc.isenabled()
    assert result.settings["backend"] == "native"
    assert result.cost.operations < 1.1 * 125 * 71_000
    nodes = [law.ppf(0.5) + law.std() * x for law, x in zip(reference_models.AIR_TAXI.values(), np.eye(6), strict=True)]
    found = gq.compile(model)(**dict(zip(model.inputs, nodes, strict=True)))
    np.testing.assert_allclose(found, reference_models.air_taxi(*nodes), rtol=1e-12)


def test_a_year_of_hours_agrees_with_its_plain_loop():
    point = {"peak": 6.1, "haze": 0.1, "heating": 0.03, "capacity": 8.5}
    assert gq.compile(battery_year)(**point) == pytest.approx(battery_year(**point), rel=1e-12)
    assert size(program_for(battery_year).graph) < 60


def draining(level):
    for _ in range(1300):
        level = level - 1 / 433
        level = np.sqrt(level * np.abs(level))
    return level


def test_an_error_names_the_line_inside_the_loop():
    with pytest.raises(gq.EvaluationError, match=r"level = np.sqrt\(level"):
        gq.nipc(gq.Model(draining, {"level": gq.Uniform(2, 4)}), 3)


def test_a_pole_behind_a_long_loop_is_found():
    model = gq.Model(lambda level: 1 / (draining(level) - 2.3), {"level": gq.Uniform(4, 6)})
    with pytest.warns(gq.GraphUQWarning) as caught:
        gq.nipc(model, 4)
    assert any("takes the denominator" in str(warning.message) for warning in caught)


def test_a_model_with_a_solver_is_left_as_it_was_traced():
    solver = gq.external(lambda x: 2 * x)
    assert size(program_for(gq.Model(lambda level: solver(draining(level)), {"level": gq.Uniform(4, 6)})).graph) > 5200


def test_a_long_sum_of_products_still_factorises():
    def series(v):
        total = 0.0
        for i in range(1, 31):
            term = 1.0
            for x in v:
                for _ in range(8):
                    x = 0.5 * x + 1 / i
                term = term * x
            total = total + term
        return total

    model = gq.Model(series, {"v": [gq.Uniform(0, 1)] * 16})
    assert any(isinstance(node.parameter, Rolled) for node in program_for(model).graph.nodes)
    result = gq.nipc(model, 5, structure="full")
    assert result.settings["factorized"]
    assert result.mean == pytest.approx(series([0.5] * 16), rel=1e-10)  # it is linear in each input


def weighted(a, b, c):
    total = 0.0
    for i in range(1, 1200):
        total = total + np.sin(a * b / i) + c / i
    return total


def test_a_rolled_sum_keeps_its_interactions():
    model = gq.Model(weighted, dict.fromkeys("abc", gq.Uniform(0, 1)))
    assert size(program_for(model).graph) < 50
    assert interactions_of(program_for(model)) == [[0b011, 0b100]]


def test_a_rolled_loop_has_a_formula():
    def mirrored(a):
        for _ in range(2600):
            a = 3 - (3 - a)
        return a

    model = gq.Model(mirrored, {"a": gq.Uniform(0, 1)})
    assert size(program_for(model).graph) < 10
    assert str(model.to_sympy()) == "a"


def test_a_rolled_model_is_differentiated_and_saved(tmp_path):
    model = gq.Model(weighted, dict.fromkeys("abc", gq.Uniform(0, 1)))
    steps = np.arange(1, 1200)
    slope = gq.compile(model).gradient(a=0.5, b=0.8, c=0.1)["a"]
    assert slope == pytest.approx(np.sum(0.8 / steps * np.cos(0.4 / steps)), rel=1e-12)
    result = gq.nipc(model, 4)
    result.save(tmp_path / "result.npz")
    assert gq.load(tmp_path / "result.npz").mean == result.mean
