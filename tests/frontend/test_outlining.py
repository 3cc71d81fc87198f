"""Branches that are written inline in a long loop, against plain loops."""

import linecache
import math
import random

import numpy as np
import pytest
from support import model_of, plain_loop

import graphuq as gq

STEPS = 24  # their paths would pass the limit, if they multiplied
COLUMNS = dict(zip("ab", np.random.default_rng(0).uniform(0.5, 1.5, (2, 40)), strict=True))


def assert_equals_plain(model, columns=COLUMNS):
    np.testing.assert_allclose(gq.compile(model, "numpy")(**columns), plain_loop(model, columns), atol=1e-12)


def thermostat(a, b):
    on, inside, energy, history = False, 20.0, 0, []
    for hour in range(STEPS):
        if inside < 19 + a:
            on = True
        elif inside > 20 + a:
            on = False
        heat = 2 * b if on else 0
        inside += heat - 0.05 * (inside - 5 * math.sin(hour))
        energy += heat
        history.append(inside)
    return [energy, min(history)]


class Tank:
    __size = 1.0

    def run(self, a, b, *, gain=0.5):
        spilled = 0.0
        for step in range(STEPS):
            b += gain * math.sin(7 * a * step)
            if self.__size < b < 9 and a > 0:
                excess = b - self.__size
                b, spilled = b - excess, spilled + excess
        return b + spilled


def by_method(a, b):
    return Tank().run(a, b) + a


def by_closure(a, b):
    count = 0

    def tally():
        nonlocal count
        for step in range(STEPS):
            for shift in (0, b):
                if math.sin(7 * a * step + shift) > 0:
                    count += 1

    tally()
    return count


def carried_by_a_private_name(a, b):
    total = 0.0
    for step in range(STEPS):
        if step == 0:
            last = b
        elif math.sin(7 * a * step) > 0:
            last = last / 2 + a
            total += last
    return total


def writing_into_an_array(a, b):
    values = np.zeros(STEPS)
    for step in range(STEPS):
        if math.sin(7 * a * step + b) > 0:
            values[step] = a
    return values


def skipping(a, b):
    for step in range(STEPS):
        if math.sin(17 * a * step + b) > 0:
            continue
        b += 0.1
    return b


@pytest.mark.parametrize("function", [thermostat, by_method, by_closure])
def test_branches_in_a_loop_are_joined_at_each_step(function):
    with gq.limits(paths=8):
        assert_equals_plain(model_of(function, strict=True))


@pytest.mark.parametrize("function", [carried_by_a_private_name, writing_into_an_array, skipping])
def test_what_cannot_be_moved_still_runs_as_a_solver(function):
    with gq.limits(paths=8), pytest.warns(gq.GraphUQWarning, match="runs as a solver"):
        assert_equals_plain(model_of(function))


def defined(source, monkeypatch, shown=None):
    """Define `f`, with a source that can be read back as in a notebook."""
    file, names = f"<cell {hash((source, shown))}>", {"math": math}
    monkeypatch.setitem(linecache.cache, file, (0, None, (shown or source).splitlines(True), file))
    exec(compile(source, file, "exec"), names)
    return names["f"]


def test_a_source_that_was_edited_is_not_used(monkeypatch):
    source = "def f(a, b):\n for i in range(24):\n  if math.sin(17 * a * i) > 0: b = b * 0.9\n return b\n"
    with gq.limits(paths=8):
        assert_equals_plain(model_of(defined(source, monkeypatch), strict=True))
    with gq.limits(paths=8), pytest.raises(gq.TraceError, match="paths through its branches"):
        gq.compile(model_of(defined(source, monkeypatch, source.replace("0.9", "0.8")), strict=True))


def random_source(seed):
    choose = random.Random(seed)

    def number():
        return choose.choice(["x", "y", "a", "b", "n", "0.3", "s['k']", "kept[-1]", "math.sin(9 * a * i + b)"])

    def test():
        wave = f"math.sin(9 * a * i + {number()})"
        forms = [f"{wave} > 0", f"{number()} < {wave} < 0.7", f"on and {wave} < 0.2", f"not on or {wave} > 0", "i % 3"]
        return choose.choice(forms)

    def block(depth):
        target, value = choose.choice(["x", "y", "b", "s['k']"]), f"math.sin({number()}) + 0.25 * {number()}"
        simple = [f"{target} = {value}", "n += 1", "on = not on", "on = True", "x, y = y, x", f"kept[-1] = {value}"]
        simple += [f"{target} = {value} if {test()} else {number()}", f"t{seed}_{depth} = {value}; x = t{seed}_{depth}"]
        if depth == 2 or choose.random() < 0.3:
            return [choose.choice(simple)]
        heads = [f"if {test()}:", *[f"elif {test()}:"] * choose.randint(0, 1), *["else:"] * choose.randint(0, 1)]
        return [line for head in heads for line in (head, *(f" {inner}" for inner in block(depth + 1)))]

    body = ["if math.sin(17 * a * i) > 0: n += 1", *(line for _ in range(3) for line in block(0)), "kept.append(x)"]
    start = " x, y, n, on, s, kept = a, 0.0, 0, False, {'k': 1.0}, [b]\n for i in range(10):\n"
    return f"def f(a, b):\n{start}" + "".join(f"  {line}\n" for line in body) + " return [y, b, n, on, s['k'], *kept]\n"


@pytest.mark.filterwarnings("ignore:.*cannot be traced")
@pytest.mark.parametrize("seed", range(4))
def test_random_loops_equal_their_plain_calls(seed, monkeypatch):
    with gq.limits(paths=16):
        assert_equals_plain(model_of(defined(random_source(seed), monkeypatch)))
