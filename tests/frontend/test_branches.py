"""Python's own control flow and the math module, against plain loops."""

import dataclasses
import functools
import math
import random
from math import log

import numpy as np
import pytest
from reference_models import AIR_TAXI, air_taxi
from support import assert_traces, line_of, model_of, plain_loop

import graphuq as gq
from graphuq.compiler import program_for, work_of

UNIT, NORMAL = gq.Uniform(0.5, 1.5), gq.Normal(0, 1)


def friction(reynolds):
    if reynolds < 1:
        return 64 / reynolds
    elif reynolds < 1.3:
        return 3 * log(reynolds) + 1
    return math.sqrt(reynolds)


def regimes(a, b):
    return friction(a) + friction(b) * max(a, b, 1.1) - min([a, 1.0])


def heron(a, b):
    x = a
    while abs(x * x - b) > 1e-12:
        x = 0.5 * (x + b / x)
    return x


def early_exit(a, b):
    for count in range(10):
        if a * count > 4 * b:
            break
        if count % 2:
            continue
    else:
        return -1.0
    return count


@dataclasses.dataclass
class Beam:
    modulus: float
    length: float

    def __post_init__(self):
        self.stiffness = 2 * self.modulus if self.modulus > 1 else self.modulus

    @property
    def frequency(self):
        return math.sqrt(self.stiffness / self.length)

    def __add__(self, other):
        return Beam(math.hypot(self.modulus, other.modulus), self.length)


class Tapered(Beam):
    def __init__(self, modulus, *rest, **options):
        super().__init__(math.exp(modulus - 1), *rest, **options)


def side_effects(a, b):
    large, record = [], {"count": 0}

    def note(x):
        if x > 1:
            large.append(x)
            record["count"] += 1

    note(a)
    note(b)
    return sum(large) + record["count"]


def updates_its_argument(a, b):
    def clamp(values):
        if values[0] > 1:
            values[0] = 1.0

    values = np.array([a, b])
    clamp(values)
    return values


def catches(a, b):
    def checked(x):
        if x < 0.8:
            raise KeyError(x)
        return math.log(x - 1)

    try:
        return checked(a) + b
    except ValueError:
        return -b
    except KeyError:
        return 7.0


def in_a_scan(a, b):
    def step(x, _):
        if x > 2:
            return x / 2, x
        return x + math.sqrt(b), x

    return gq.scan(step, a, length=6)[1]


def type_tests(a, b):
    if not isinstance(a, int | float) or hasattr(b, "__len__") or not np.isscalar(a):
        raise TypeError("a number is needed")
    return float(a) * b.item() + sum(map(math.sin, [a, b])) + math.fsum(math.cos(v) for v in (a, b))


@functools.lru_cache
def cached(x):
    return math.exp(x)


def named_regime(a, b):
    def regime(x):
        return "laminar" if x < 1 else "turbulent" if x < 1.2 else None

    return {"laminar": b, "turbulent": -b, None: a}[regime(a)]


def assembles(a, b):
    def empty():
        return np.eye(2).copy() * 0.1

    matrix = empty()
    matrix[0, 0] += a
    matrix[1] += math.sin(b)
    return np.linalg.solve(matrix, np.ones(2))


@pytest.mark.parametrize(
    "function",
    [
        regimes,
        heron,
        early_exit,
        side_effects,
        updates_its_argument,
        catches,
        in_a_scan,
        type_tests,
        named_regime,
        assembles,
        lambda a, b: (a > 1 and b < 1) or (not a > 0.7 and b) or 7.0,
        lambda a, b: b if 0.7 < a < b else -a,
        lambda a, b: (Beam(a, b) + Tapered(b, length=a)).frequency,
        lambda a, b: gq.solve(lambda x: (x**2 if x > 1 else x) - a * b, 1.0),
        lambda a, b: gq.while_loop(lambda x: x < 3 and x > 0, lambda x: x + math.sqrt(b), a) if a > 1 else 0.0,
        lambda a, b: cached(a) + np.vectorize(friction)(np.array([a, b])).sum(),
        lambda a, b: sorted([a, b, 1.0])[1] + functools.reduce(math.atan2, [a, b, 2.0]),
        lambda a, b: sum(b**i for i in range(int(3 * a))) + {1: 5.0, 2: 6.0}[int(2 * b)],
        lambda a, b: math.log(a, 2 * b + 1) + math.pow(a, b) + math.erf(a) + math.lgamma(b) + math.isclose(a, b),
        lambda a, b: math.acos(a / 2) + math.dist((a, 1), (2, b)) + math.floor(a) + any([a > 1, b > 1.2]),
    ],
)
def test_python_equals_a_plain_loop(function, backend):
    assert_traces(model_of(function, strict=True), backend, level=5)


def test_min_and_max_treat_nan_as_python_does():
    evaluator = gq.compile(model_of(lambda a, b: max(a, b) + min(b, a)))
    np.testing.assert_array_equal(evaluator(a=[1.0, 2.0], b=[3.0, np.nan]), [4.0, np.nan])
    assert gq.compile(model_of(lambda a: max(0.0, np.log(a))))(a=-1.0) == 0.0


def random_source(generator):
    def number(depth):
        if depth == 0:
            return generator.choice(["a", "b", "c", "y", "y", f"{generator.uniform(-2, 2):.2f}"])
        x, z = number(depth - 1), number(depth - 1)
        forms = [f"({x} + {z})", f"({x} * {z})", f"math.sin({x})", f"sqrt(1 + abs({x}))", f"max({x}, {z})"]
        return generator.choice([*forms, f"math.atan2({x}, 2 + {z} ** 2)", f"({x} if {condition(0)} else {z})"])

    def condition(depth):
        if depth and generator.random() < 0.4:
            return f"({condition(0)} {generator.choice(['and', 'or', 'and not'])} {condition(0)})"
        rare = f"{generator.choice('abc')} > {generator.uniform(2.6, 3.3):.2f}"
        return rare if generator.random() < 0.4 else f"{number(depth)} < {generator.uniform(-1, 1):.2f}"

    def block(depth, indent):
        lines = [f"{indent}y = {number(1)}"]
        if depth:
            for keyword in [f"if {condition(1)}", f"elif {condition(0)}", "else"][: generator.randint(1, 3)]:
                lines += [f"{indent}{keyword}:", *block(depth - 1, indent + "  ")]
        return lines + [f"{indent}return y"] * (len(indent) > 2 and generator.random() < 0.3)

    helper = ["def helper(a, b, c):", "  y = a", *block(2, "  "), "  return y"]
    model = ["def model(a, b, c):", "  y = helper(c, a, b)", *block(1, "  "), "  return y + helper(a, y, c)"]
    return "\n".join(["import math", "from math import sqrt", *helper, *model])


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_equal_a_plain_loop_rare_branches_included(seed):
    names = {}
    exec(random_source(random.Random(seed)), names)
    columns = dict(zip("abc", 1.5 * np.random.default_rng(seed).standard_normal((3, 1500)), strict=True))
    model, expected = model_of(names["model"], NORMAL, strict=True), plain_loop(names["model"], columns)
    for backend in ("numpy", "native"):
        np.testing.assert_allclose(gq.compile(model, backend)(**columns), expected, rtol=1e-10, atol=1e-12)


def rare(x, y):
    """The second branch has probability 0.0013, and is the only one that reads y."""
    if x < 3:
        return math.sqrt(3 - x)
    return 1000 * y


def rare_where(x, y):
    return np.where(x < 3, np.sqrt(abs(3 - x)), 1000 * y)


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@pytest.mark.parametrize(
    "study",
    [
        lambda model: gq.nipc(model, 9, structure="full"),
        lambda model: gq.monte_carlo(model, 2**13),
        lambda model: gq.monte_carlo(model, 2**12, sensitivity="pick_freeze"),
        lambda model: gq.sparse_grid(model, level=7),
    ],
)
def test_a_study_traces_a_branch_that_only_its_own_points_take(study):
    inputs = {"x": NORMAL, "y": UNIT}
    model = gq.Model(rare, inputs)
    assert gq.analyze(model).dependencies == ["x"]
    found, expected = study(model), study(gq.Model(rare_where, inputs))
    assert (found.mean, found.std) == pytest.approx((expected.mean, expected.std), rel=1e-12)
    assert found.std > 5


@pytest.mark.filterwarnings("ignore:x passes through a comparison")
def test_a_study_does_not_depend_on_those_before_it():
    model = gq.Model(rare, {"x": NORMAL, "y": UNIT})
    before = gq.nipc(model, 3)
    gq.compile(model)(x=4.0, y=1.0)
    after = gq.nipc(model, 3)
    assert (after.mean, after.cost) == (before.mean, before.cost)


def test_a_point_on_a_threshold_is_answered(backend):
    evaluator = gq.compile(model_of(lambda x: 1.0 if math.exp(x) > math.exp(5.1) else 0.0, NORMAL), backend)
    values = evaluator(x=5.1 + np.spacing(5.1) * np.arange(-8, 9))
    assert (values[0], values[-1]) == (0, 1)


def test_an_evaluator_does_not_mix_two_versions_of_a_model():
    scale = [1.0]
    evaluator = gq.compile(model_of(lambda x: scale[0] * x if x < 5 else 0.0, NORMAL))
    scale[0] = 2.0
    assert evaluator(x=1.0) == 1.0
    with pytest.raises(gq.InputError, match="Compile it again"):
        evaluator(x=6.0)


@pytest.mark.parametrize("threshold", [0.0, 3.5])
def test_a_branch_that_raises_reports_its_points(threshold, backend):
    def function(x):
        if x > threshold:
            raise ValueError("too fast")
        return x

    evaluator = gq.compile(model_of(function, NORMAL), backend)
    assert evaluator(x=[-1.0, -2.0]).tolist() == [-1, -2]
    with pytest.raises(
        gq.EvaluationError, match=f"(?s)ValueError at 2 of 3 points.*too fast.*{line_of('raise V')}"
    ) as e:
        evaluator(x=[4.0, -1.0, 5.0])
    assert e.value.points["x"].tolist() == [4, 5]


def test_a_domain_error_is_not_hidden_by_a_comparison():
    with pytest.raises(gq.EvaluationError, match="math domain error"):
        gq.compile(model_of(lambda x: 1.0 if math.log(x) > 0 else 0.0))(x=-1.0)


@pytest.mark.parametrize("threshold", [0.0, -3.2])
def test_a_solver_runs_only_on_its_own_branch(threshold, backend):
    calls = []

    @gq.external(cost=1)
    def solver(x):
        calls.append(x)
        return math.sqrt(x - threshold)

    model = model_of(lambda x: solver(x) if x > threshold else -1.0, NORMAL)
    values = gq.compile(model, backend)(x=[-4.0, 1.0, 2.0])
    assert values == pytest.approx([-1, math.sqrt(1 - threshold), math.sqrt(2 - threshold)])
    assert calls == [1, 2]


@pytest.mark.filterwarnings("ignore:x passes through")
def test_runs_from_a_store_stay_counted_when_a_study_starts_over(store):
    solver = gq.external(lambda x: 2 * x, cost=1, name="solver")
    model = gq.Model(lambda x: solver(x) * (1.0 if x < 3.5 else 2.0), {"x": NORMAL})
    first, second = (gq.nipc(model, 7, store=store).cost for _ in range(2))
    assert first.external_calls == second.reused_calls == {"solver": 7}


def test_a_branch_on_a_solvers_result_traces_both_sides():
    solver = gq.external(lambda x: 10 * x, cost=1)
    evaluator = gq.compile(model_of(lambda x: math.log(y) if (y := solver(x)) > 9 else 0.0, strict=True))
    assert evaluator(x=[0.5, 1.0]) == pytest.approx([0, math.log(10)])


def test_guards_keep_a_wide_model_factorised():
    def function(x):
        return sum(math.log(v) if v > 0 else 0.0 for v in x)

    result = gq.nipc(gq.Model(function, {"x": [gq.Uniform(1, 2)] * 40}), 8)
    assert result.mean == pytest.approx(40 * (2 * math.log(2) - 1), rel=1e-10)


def test_paths_have_a_limit_which_users_can_raise():
    def function(x):
        total = 0.0
        for value in x:
            if value <= 0:
                continue
            total += value
        return total

    model = gq.Model(function, {"x": [NORMAL] * 7}, strict=True)
    with pytest.raises(gq.TraceError, match=r"(?s)more than 64 paths.*limits\(paths="):
        gq.compile(model)(x=np.random.default_rng(0).standard_normal((500, 7)))
    x = np.random.default_rng(0).standard_normal((500, 7))
    with gq.limits(paths=1000):
        np.testing.assert_allclose(gq.compile(model)(x=x), np.maximum(x, 0).sum(axis=1))


def test_sympy_says_where_its_expression_holds():
    expression = model_of(lambda x: math.sin(x) if x < 5 else 0.0, NORMAL).to_sympy()
    assert float(expression.subs("x", 1)) == pytest.approx(math.sin(1))
    assert not expression.subs("x", 6).is_finite


def air_taxi_with_math():
    import reference_models

    source = open(reference_models.__file__).read()  # noqa: SIM115
    start, end = source.index("STEPS, DURATION"), source.index("AIR_TAXI = ")
    density = "    density = 1.225 * math.exp(-altitude / 8500)\n"
    checked = (
        "    if speed <= 0 or altitude < -500:\n        raise ValueError('it has crashed')\n"
        f"    if altitude < 11_000:\n    {density}"
        "    else:\n        density = 0.336 * math.exp(1.73 - altitude / 6340)\n"
    )
    source = source[start:end].replace("np.", "math.")
    assert density in source
    names = {"math": math, "GRAVITY": reference_models.GRAVITY}
    exec(source.replace(density, checked), names)
    return names["air_taxi"]


def test_the_air_taxi_keeps_its_groups_and_its_work_with_math_and_if():
    plain, rewritten = gq.Model(air_taxi, AIR_TAXI), gq.Model(air_taxi_with_math(), AIR_TAXI, strict=True)
    expected, found = gq.nipc(plain, 3), gq.nipc(rewritten, 3)
    assert found.settings["structure"] == expected.settings["structure"]
    assert found.mean == pytest.approx(expected.mean, rel=1e-12)
    assert work_of(program_for(rewritten)) == pytest.approx(work_of(program_for(plain)), rel=0.1)
    assert found.cost.work == pytest.approx(expected.cost.work, rel=0.1)


@pytest.mark.filterwarnings("error")
def test_a_pass_that_is_discarded_draws_no_warning_from_scipy():
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    def function(a):
        matrix = np.zeros((2, 2))
        matrix[0, 0] = matrix[1, 1] = a
        return spsolve(sparse.csr_matrix(matrix), np.ones(2))

    assert gq.compile(model_of(function, strict=True))(a=2.0).tolist() == [0.5, 0.5]


def test_a_count_with_rare_values_is_traced():
    @gq.model(count=gq.Discrete(range(7), [0.3, 0.25, 0.2, 0.11, 0.06, 0.05, 0.03]), x=gq.Uniform(0, 1))
    def total(count, x):
        return sum(x + i for i in range(int(count)))

    with gq.limits(paths=10):
        found = gq.compile(total)(count=np.arange(7.0), x=np.full(7, 0.5))
    assert found.tolist() == [n * n / 2 for n in range(7)]
