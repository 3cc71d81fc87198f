import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference_models
from air_taxi import air_taxi
from support import assert_traces, model_of

import graphuq as gq
from graphuq.backends.native import stage
from graphuq.ir.ops import linear_algebra

PISTON = gq.Model(*reference_models.MODELS["piston"])


def test_a_chain_of_100_000_operations(backend):
    def chain(x):
        for _ in range(50_000):
            x = x * 0.99999 + 1e-5
        return x

    model = CHAIN.setdefault("model", model_of(chain))
    x = np.linspace(0, 2, 9)
    np.testing.assert_allclose(gq.compile(model, backend)(x=x), 1 + (x - 1) * 0.99999**50_000, rtol=1e-10)


CHAIN = {}


def test_a_model_with_200_inputs(backend):
    names = [f"x{i}" for i in range(200)]
    model = gq.Model(
        lambda **x: np.tanh(sum(x[name] * i for i, name in enumerate(names)) / 1e4),
        dict.fromkeys(names, gq.Uniform(0, 1)),
    )
    points = np.random.default_rng(0).random((200, 50))
    found = gq.compile(model, backend)(**dict(zip(names, points, strict=True)))
    np.testing.assert_allclose(found, np.tanh(np.arange(200) @ points / 1e4), rtol=1e-13)
    result = gq.nipc(model, dict.fromkeys(names, 1) | {"x199": 3}, structure="full", backend=backend)
    assert result.sobol_first["x199"] == pytest.approx(1)
    with pytest.raises(gq.LimitError, match=r"(?s)2\.66e95 points.*tanh mixes all 200"):
        gq.nipc(model, 3, structure="full", backend=backend)


def test_a_grid_too_large_is_refused_with_its_size():
    with pytest.raises(gq.LimitError, match="163,840,000,000 points"):
        gq.nipc(PISTON, 40, structure="full")
    with pytest.raises(gq.LimitError, match="1,280,000,000 points"):
        gq.compile(PISTON).on_grid(gq.rule(PISTON.inputs, 20))
    with pytest.raises(gq.LimitError, match="1,280,000,000 points"):
        _ = gq.rule(PISTON.inputs, 20).weights
    with gq.limits(points=100), pytest.raises(gq.LimitError, match="128 points"):
        gq.nipc(PISTON, 2, structure="full")


@pytest.mark.parametrize("count", [0, 1, 3, 4, 5, 17, 100_003])
def test_any_number_of_scattered_points(count, backend):
    columns = {name: d.rvs(count, random_state=i) for i, (name, d) in enumerate(PISTON.inputs.items())}
    np.testing.assert_allclose(gq.compile(PISTON, backend)(**columns), reference_models.piston(**columns), rtol=1e-12)


def test_columns_broadcast_and_may_be_strided(backend):
    evaluator, grid = (
        gq.compile(model_of(lambda a, b: {"a": a, "sum": a + b, "five": 5}), backend),
        np.arange(24).reshape(6, 4),
    )
    values = evaluator(a=grid[::2, :1], b=grid.T[:, 0] * 0.5)
    np.testing.assert_array_equal(values["sum"], grid[::2, :1] + grid[0] * 0.5)
    assert values["a"].shape == values["five"].shape == (3, 4)


def test_a_large_grid_equals_broadcasting(backend):
    rule = gq.rule(PISTON.inputs, dict(zip(PISTON.inputs, (9, 2, 7, 11, 5, 13, 7), strict=True)))
    expected = reference_models.piston(**rule.nodes).reshape(rule.shape)
    np.testing.assert_allclose(gq.compile(PISTON, backend).on_grid(rule), expected, rtol=1e-12)


def test_stages_cut_into_segments_and_small_blocks(monkeypatch):
    monkeypatch.setattr(stage, "LONGEST_KERNEL", 2)
    monkeypatch.setattr(stage, "BLOCK_WORK", 1)
    monkeypatch.setattr(stage, "SHORTEST_ROW", 5)
    monkeypatch.setattr(linear_algebra, "LARGEST_SYSTEM", 0)
    assert_traces(gq.Model(*reference_models.MODELS["uav"]), "native")


def test_memory_is_reused_only_when_no_view_of_it_is_left(backend):
    evaluator, x = gq.compile(model_of(lambda x: 2 * x), backend, threads=1), np.ones(200_000)
    kept = evaluator(x=x)[5:][::2]
    address = evaluator(x=2 * x).ctypes.data
    assert evaluator(x=3 * x).ctypes.data == address
    assert (kept == 2).all()


@pytest.mark.parametrize(("model", "level"), [(PISTON, 7), (air_taxi, 5)])
def test_threads_do_not_change_a_bit(model, level, backend):
    results = [gq.nipc(model, level, structure="full", backend=backend, threads=threads) for threads in (1, 2, 5)]
    assert len({(r.mean, r.std, r.kurtosis, *r.sobol_total.values()) for r in results}) == 1


def test_native_code_is_vectorised_and_its_loops_are_rolled():
    source = gq.compile(air_taxi, "native").source
    assert "x double>" in source
    assert source.count("fdiv") < 100  # the 200 steps have 10,000 divisions


def test_auto_compiles_only_where_it_pays():
    assert gq.nipc(PISTON, 2, structure="full").settings["backend"] == "numpy"
    assert gq.nipc(PISTON, 8, structure="full").settings["backend"] == "native"


def test_without_llvm_auto_warns_and_native_refuses():
    script = """
import sys, numpy as np, graphuq as gq
sys.modules["llvmlite"] = None
model = gq.Model(lambda x: np.sin(x), {"x": gq.Uniform(0, 1)})
print(gq.compile(model)(x=np.ones(3_000_000))[0])
gq.compile(model, "native")(x=1.0)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert float(run.stdout) == pytest.approx(np.sin(1))
    assert "GraphUQWarning: Native code is not available" in run.stderr
    assert "use backend='numpy'" in run.stderr


def test_importing_loads_no_heavy_library_and_changes_no_state():
    script = """
import os, sys, threading, warnings, numpy as np
state = lambda: (dict(os.environ), np.geterr(), warnings.filters[:], sys.getrecursionlimit(), threading.enumerate())
before = state()
import graphuq
assert state() == before
print(sorted({"scipy", "sympy", "llvmlite", "rich", "opt_einsum", "matplotlib"} & set(sys.modules)))
"""
    # What this process's imports have set must not be inherited, or setting it again would not show.
    environment = {name: value for name, value in os.environ.items() if name in ("PATH", "PYTHONPATH", "SYSTEMROOT")}
    assert subprocess.check_output([sys.executable, "-c", script], text=True, env=environment) == "[]\n"


def test_a_study_that_numpy_runs_in_milliseconds_does_not_load_llvm():
    script = """
import sys, graphuq as gq, reference_models
print(gq.nipc(gq.Model(*reference_models.MODELS["uav"]), 5).settings["backend"], "llvmlite" in sys.modules)
"""
    examples = Path(__file__).parents[2] / "examples"
    printed = subprocess.run([sys.executable, "-c", script], cwd=examples, capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["numpy", "False"]
