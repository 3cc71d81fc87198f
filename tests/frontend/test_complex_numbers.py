"""Complex arithmetic, against a plain loop."""

import cmath

import numpy as np
import pytest
from scipy_support import assert_equals_scipy
from support import assert_traces

import graphuq as gq

W = np.array([0.5, 1.0, 3.0])


def divider(a, b):
    shunt = 1 / (1j * 2 * a)
    gain = shunt / (shunt + complex(0.1, b))
    return abs(gain), cmath.phase(gain), gain.conjugate().imag


def sweep(a, b):
    s = 1j * W
    response = a / (s**2 + b * s + 2)
    return np.angle(response, deg=True) + abs(response[1] ** 3) + np.sum(np.exp(-s * a) * response).real


def updates(a, b):
    total, response = 0j, W * a + 1j
    for w in W:
        total += cmath.rect(a, w * b)
    before, alias, head, other = total, response, response[:2], np.conj(response)
    total *= b
    response *= total
    head -= 1j
    return alias.imag + other.real + before.real + cmath.polar(total)[1]


def branching(a, b):
    def impedance():
        return a + 1j * b if a > b else 2j * a

    z = impedance()
    return abs(z / (1 + z)) * isinstance(z, complex)


def functions(a, b):
    points = [complex(a, b), complex(-a, b), complex(-a, -b), complex(a, -b), -a, a]
    forms = [cmath.sqrt, cmath.exp, cmath.log, cmath.sin, cmath.cos, cmath.sinh, cmath.cosh, cmath.tanh]
    values = [form(z) for form in forms for z in points]
    return [z.real for z in values] + [z.imag for z in values] + [1.0 * (cmath.sqrt(-a).real > 0)]


@pytest.mark.parametrize("function", [divider, sweep, updates, branching, functions])
def test_arithmetic_is_traced(function):
    assert_equals_scipy(function, "numpy")


@pytest.mark.parametrize("other", [cmath.asin, np.tan, lambda z: z**0.3, lambda z: np.linalg.det([[z, 1], [2, z]])])
def test_only_another_function_runs_as_a_solver(other):
    def line(a, b):
        z = a + 1j * b
        return abs(z * other(z) + 1)

    with pytest.warns(gq.GraphUQWarning, match="^(?!line).* runs as a solver"):
        assert_traces(gq.Model(line, {"a": gq.Uniform(0.5, 1.5), "b": gq.Uniform(0.5, 1.5)}), "numpy")
