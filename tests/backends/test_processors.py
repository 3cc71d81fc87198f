"""Native code on each kind of processor, with and without glibc's vector maths."""

import itertools
import sys

import numpy as np
import pytest
import reference_models
from scipy import special
from support import assert_traces, model_of

import graphuq as gq
from benchmarks.maths import (
    FUNCTIONS,
    PROCESSORS,
    available,
    compiled,
    compiling_for,
    hard_arguments,
    largest_error,
    optimising,
)
from graphuq.backends.native import elementary, maths, stage
from graphuq.backends.native.toolchain import Target, toolchain

TINY, HUGE = sys.float_info.min, sys.float_info.max
SIZES = [0.0, 5e-324, TINY / 3, TINY, 1e-200, 0.5, 1.0, 2.0, 3.0, 307.9, 708.5, 709.9, 745.0, 746.0, 1023.5, 1074.0]
SIZES += [2.0**30, 2.0**53 - 1, 1e22, HUGE, np.inf]
SPECIAL = np.array([np.nan, *SIZES, *(-size for size in SIZES)])


@pytest.fixture
def own_maths():
    if not toolchain().target.has_fma:
        pytest.skip("it needs a fused multiply-add")
    with compiling_for(None, vector_library=False):
        yield


def special_arguments(name):
    return np.array(list(itertools.product(SPECIAL, repeat=1 + (name == "pow")))).T


def every_function(a, b):
    return sum(function(*[a + 1, b][: 1 + (name == "pow")]) for name, (function, _) in FUNCTIONS.items()) + np.tanh(b)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_own_maths_is_accurate_and_right_on_special_values(name, own_maths):
    assert largest_error(name, 250) < 1
    columns = special_arguments(name)
    with np.errstate(all="ignore"):
        found, expected = compiled(name)(*columns), FUNCTIONS[name][0](*columns)
    np.testing.assert_allclose(found, expected, rtol=5e-16, atol=5e-324)
    numbers = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(found[numbers]), np.signbit(expected[numbers]))


def test_own_maths_is_exact_where_it_can_be(own_maths):
    powers, tens = np.arange(23.0), [float(10**n) for n in range(23)]
    assert compiled("exp10")(powers).tolist() == compiled("pow")(10.0, powers).tolist() == tens
    assert compiled("log10")(tens).tolist() == compiled("log2")(compiled("exp2")(powers)).tolist() == powers.tolist()


@pytest.mark.parametrize("vector_library", [True, False])
@pytest.mark.parametrize("name", ["exp", "log", "pow", "sin"])
def test_a_value_depends_on_neither_its_lane_nor_its_neighbours(name, vector_library):
    columns = np.hstack([hard_arguments(name, 250), special_arguments(name)])
    order = np.random.default_rng(0).permutation(columns.shape[1])
    with compiling_for(None, vector_library):
        expected = compiled(name)(*columns)
    with compiling_for(None, vector_library), optimising():
        function = compiled(name)
        np.testing.assert_array_equal(function(*columns[:, order]), expected[order])
        np.testing.assert_array_equal([function(*point) for point in columns.T[:1000:50]], expected[:1000:50])


@pytest.mark.parametrize("vector_library", [True, False])
@pytest.mark.parametrize("processor", PROCESSORS)
def test_each_processor_gets_its_own_code(processor, vector_library):
    if not available(processor) or not hasattr(maths.vector_library(), "_ZGVdN4v_exp"):
        pytest.skip("this machine cannot run it")
    with compiling_for(processor, vector_library):
        assert_traces(model := model_of(every_function), "native")
        source = gq.compile(model, "native").source
        with optimising():
            assert_traces(model_of(lambda a: every_function(a, a)), "native", level=100)
    lanes = 8 if processor == "AVX-512" else 4
    symbol = "libm.exp" if processor == "plain" else f"{'libmvec' if vector_library else 'graphuq'}.exp.{lanes}"
    assert f"@{symbol}(" in source
    assert f"fadd <{lanes} x double>" in source


def test_avx2_and_this_processor_agree_to_the_bit_in_linear_algebra():
    if not available("AVX2"):
        pytest.skip("this machine cannot run it")

    def values():
        model = gq.Model(lambda speed: reference_models.wing_polar(speed)[1], {"speed": gq.Uniform(0, 0.5)})
        return gq.compile(model, "native")(speed=np.linspace(0, 0.5, 11)).tolist()

    with compiling_for("AVX2", vector_library=True):
        narrow = values()
    assert values() == narrow


@pytest.mark.parametrize(
    ("triple", "cpu", "optimised"),
    [("aarch64-unknown-linux-gnu", "neoverse-n1", False), ("arm64-apple-darwin", "apple-m1", True)],
)
def test_the_ir_compiles_for_aarch64(triple, cpu, optimised, monkeypatch):
    tools, assembly = toolchain(), []
    tools.llvm.initialize_all_targets()
    tools.llvm.initialize_all_asmprinters()

    class Assembled:
        def __init__(self, source, target, *_):
            assembly.append(tools.machine(target, optimised).emit_assembly(tools.llvm.parse_assembly(source)))

        address = kernel = staticmethod(lambda name: 0)

    def model(a, b):
        state = gq.while_loop(lambda x: x < 10, lambda x: x * (1 + a), 1 + b)
        solution = np.linalg.solve(np.eye(12) + a, np.sort(b * np.arange(12.0)))
        return every_function(a, b) + solution.sum() + np.interp(state, [0, 20], [1, 2]) + special.j0(a)

    monkeypatch.setattr(tools, "target", Target(triple, cpu, ""))
    monkeypatch.setattr(stage, "library", Assembled)
    monkeypatch.setattr(maths, "Library", Assembled)
    monkeypatch.setattr(maths, "_compiled", {})
    source = gq.compile(model_of(model), "native").source
    assert all(f"@graphuq.{name}.4(" in source for name in elementary.FUNCTIONS)
    assert sum("fmla" in text for text in assembly) == len(elementary.FUNCTIONS)  # the model's own code fuses nothing
