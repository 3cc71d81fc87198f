"""`graphuq run --method` gives what the same call gives in Python."""

import inspect
import json
import runpy
import shlex
import sys

import numpy as np
import pytest

import graphuq as gq
from graphuq import vv
from graphuq.cli import arguments, main, methods
from graphuq.tables import write_table

pytestmark = pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
SOURCE = """
import graphuq as gq
INPUTS = {"a": gq.Uniform(1, 2), "b": gq.Uniform(2, 3)}
fine = gq.Model(lambda a, b, n: a * (1 + b / n) ** n, INPUTS | {"n": gq.Fidelity([4, 32])})
coarse = gq.Model(lambda a, b: a * b, INPUTS)
both = [fine, coarse]
def price(n):
    return n
"""
X = {"a": gq.Uniform(1, 2).sample(200, 1), "b": gq.Uniform(2, 3).sample(200, 2)}
Y = {"y": X["a"] * X["b"]}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "m.py").write_text(SOURCE)
    write_table("runs.csv", ["a", "b", "y"], zip(*X.values(), Y["y"], strict=True))

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


CALLS = {
    "m.py:fine --level a=2,b=3": lambda m: gq.nipc(m["fine"], {"a": 2, "b": 3}),
    "m.py:fine --method sparse-grid --level 2": lambda m: gq.sparse_grid(m["fine"], level=2),
    "m.py:fine --method misc --budget 5e2 --cost price --kappa 1": (
        lambda m: gq.misc(m["fine"], budget=500, cost=m["price"], kappa=1)
    ),
    "m.py:fine --method monte_carlo --samples 1e3 --sampling lhs --sensitivity pick-freeze --seed 4": (
        lambda m: gq.monte_carlo(m["fine"], 1000, sampling="lhs", sensitivity="pick_freeze", seed=4)
    ),
    "m.py:fine m.py:coarse --method mfmc --budget 200 --costs 1,0.01": lambda m: gq.mfmc(
        m["both"], 200, costs=[1, 0.01]
    ),
    "m.py:both --method mfmc --budget 200 --pilot 20": lambda m: gq.mfmc(m["both"], 200, pilot=20),
    "m.py:fine --method mfmc --budget 4000 --costs price": lambda m: gq.mfmc(m["fine"], 4000, costs=m["price"]),
    "m.py:fine --method hdmr --max-degree 8 --box a=0.5:2.5": (
        lambda m: gq.hdmr(m["fine"], max_degree=8, box={"a": (0.5, 2.5)})
    ),
    "m.py:coarse --method fit_pce --x runs.csv --y y --degree 2": lambda m: gq.fit_pce(m["INPUTS"], X, Y, degree=2),
    "--method rank_indices --x runs.csv --y y": lambda m: gq.rank_indices(X, Y),
    "m.py:coarse --method converge --no-strict": lambda m: vv.converge(m["coarse"], strict=False).result,
    "m.py:coarse --method vv.metamodel --kind power-law --samples 256": (
        lambda m: vv.metamodel(m["coarse"], "power_law", samples=256).result
    ),
    "m.py:fine --method point_collocation --degree 2": lambda m: vv.point_collocation(m["fine"], 2),
    "m.py:fine --method integrate --points 5 --rule simpson": lambda m: vv.integrate(m["fine"], 5, rule="simpson"),
}


@pytest.mark.parametrize("line", CALLS)
def test_a_method_gives_what_it_gives_in_python(line, command):
    status, printed, _ = command(f"run {line} --json")
    found, expected = json.loads(printed), json.loads(CALLS[line](runpy.run_path("m.py")).to_json())
    assert status == 0
    assert [found[key] for key in ("method", "mean", "std", "settings")] == [
        expected[key] for key in ("method", "mean", "std", "settings")
    ]


def test_every_argument_of_every_method_has_an_option():
    parameters = {
        name for method in methods.METHODS for name in inspect.signature(methods.function_of(method)).parameters
    }
    in_python_only = {"model", "models", "executor", "resume", "correlation"}
    assert parameters - in_python_only == set(methods.OPTIONS) - {"scheduler"}


def test_a_result_is_saved_shown_reported_and_used_as_a_cheap_model(command, tmp_path):
    status, printed, _ = command("run m.py:fine --level 3 --save r.npz")
    assert (status, command("show r.npz --report r.html")[1]) == (0, printed)
    assert (tmp_path / "r.html").read_text(encoding="utf-8").count("<svg") == 5
    data = json.loads(command("run m.py:fine r.npz --method mfmc --budget 200 --costs 1,0.01 --json")[1])
    assert data["allocation"][1] > 1000
    command("fit runs.csv --model m.py:coarse --save fit.npz")
    np.testing.assert_allclose(gq.load("fit.npz").surrogate(a=1.5, b=2.0)["y"], 3)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run m.py:fine --samples 10", 2, "nipc does not take --samples. Drop it, or choose --method monte_carlo"),
        ("run m.py:fine --method monte_carlo", 2, "monte_carlo needs --samples"),
        ("run m.py:fine --method monte_carlo --samples 10.5", 2, "expected a whole number"),
        ("run m.py:fine --method sobol", 2, "invalid choice"),
        ("run m.py:fine m.py:coarse", 2, "for --method mfmc"),
        ("run --level 3", 2, "name the model's file"),
        ("run m.py:fine --level a=2,a=3", 2, "each name once"),
        ("run m.py:fine --method misc --cost prize", 1, "no function 'prize'. Did you mean 'price'?"),
        ("run absent.py --report no/r.html", 1, "its directory does not exist"),
        ("run m.py:fine --report m.py", 1, "would replace"),
        ("run m.py:fine --save r --report r", 1, "would replace"),
        ("fit runs.csv --save runs.csv", 1, "would replace"),
        ("show runs.csv", 1, "is not a saved graphuq result"),
    ],
)
def test_mistakes(line, status, message, command, tmp_path):
    found, printed, errors = command(line)
    assert (found, printed) == (status, "")
    assert message in errors
    assert (tmp_path / "m.py").read_text() == SOURCE


@pytest.mark.parametrize("name", arguments.EXAMPLES)
def test_help_has_examples_that_parse(name, command):
    examples = [line for line in command(f"{name} --help")[1].splitlines() if line.startswith(f"  graphuq {name} ")]
    assert examples
    for example in examples:
        words = shlex.split(example.strip().split("    ")[0])[1:]
        options = arguments.parser().parse_args(words)
        if name == "run":  # each option of the method reaches it, and no other
            others = {"method", "json", "report", "save", "emulate"}
            written = {word[2:] for word in words if word.startswith("--")} - others
            assert set(methods.given_options(options)) == written


@pytest.mark.parametrize("threshold", ["-1e-3", "-.5", "-2E3"])
def test_a_negative_value_is_not_taken_for_an_option(threshold):
    joined, apart = (["reliability", "m.py", *words] for words in ([f"--below={threshold}"], ["--below", threshold]))
    assert arguments.parser().parse_args(apart).below == arguments.parser().parse_args(joined).below
