import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, special, stats
from scipy.sparse.linalg import spsolve
from studies import INPUTS, PRICE, STUDIES, study

import graphuq as gq
from graphuq.ir.graph import nested
from graphuq.ir.ops.special import Special
from graphuq.passes.cost import expected_steps
from graphuq.results.storage.archive import VERSION, reading_archive, write_archive

FIXTURES = Path(__file__).parent / "fixtures"
POINTS = {name: own.sample(7, 3) for name, own in INPUTS.items()}
QUESTIONS = [
    repr,
    lambda result: result.to_json(),
    lambda result: result.surrogate(**POINTS),
    lambda result: result.sobol_total_aggregated,
    lambda result: result.sobol_interaction(*list(INPUTS)[:2]),
    lambda result: result.coefficient(_load=1),
    lambda result: result.interval("std", 0.8),
    lambda result: result._details,
    lambda result: result.settings,
]


def answer(question, result):
    try:
        return question(result)
    except gq.NotComputedError as error:
        return str(error)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "result.npz"


def reloaded(result, file):
    result.save(file)
    return gq.load(file)


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@pytest.mark.parametrize("method", STUDIES)
def test_every_method_comes_back_whole(method, file):
    original = study(method)
    copies = reloaded(reloaded(original, file), file), pickle.loads(pickle.dumps(original))
    for question in QUESTIONS:
        for copy in copies:
            np.testing.assert_equal(answer(question, copy), answer(question, original))
    options = {} if isinstance(answer(QUESTIONS[2], original), str) else {"samples": 512}
    np.testing.assert_equal(*(answer(lambda r: r.quantile(0.4, **options), r) for r in (copies[0], original)))
    assert b"$described" not in file.read_bytes()
    with np.load(file, allow_pickle=False) as arrays:
        assert all(arrays[name].dtype != object for name in arrays)


def banded(a, b):
    return linalg.solve_banded((1, 1), np.ones((3, 40)) * np.array([[-1.0], [2.5], [-1.0]]) * a, np.full(40, b))[5]


def ring(a, b):
    """Its corner entries make the band too wide."""
    matrix = sparse.diags([-1.0, -1.0, 3.0, -1.0, -1.0], [-139, -1, 0, 1, 139], shape=(140, 140)).tolil()
    matrix[0, :] = matrix[:, 0] = -0.001
    matrix[0, 0] = 3.0
    return spsolve(matrix.tocsc() * a + sparse.eye(140) * b, np.ones(140))[3]


WITH_PARAMETERS = {
    "special": lambda a, b: (
        special.jv(1, a) + special.lambertw(b).real + special.spherical_jn(2, a) + special.sici(b)[1]
    ),
    "distribution": lambda a, b: stats.rice.cdf(a, b) + stats.nbinom.sf(2, 3, a / 3),
    "band_solve": banded,
    "sparse_solve": ring,
    "modes": lambda a, b: linalg.eigh([[a, 0.3], [0.3, 4]], np.diag([b, 1.0]), subset_by_index=[0, 0])[0][0],
}


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@pytest.mark.parametrize("op", WITH_PARAMETERS)
def test_a_cheap_model_comes_back_with_the_parameters_of_its_operations(op, file):
    with gq.limits(tail_seconds=1e4):
        original = gq.nipc(gq.Model(WITH_PARAMETERS[op], dict.fromkeys("ab", gq.Uniform(1, 2))), 2)
    graph = reloaded(original, file)._model.data.graph
    assert op in {node.op for node in graph.nodes}
    assert [node[:5] for node in graph.nodes] == [node[:5] for node in original._model.data.graph.nodes]


def test_an_ode_comes_back_with_the_steps_that_its_cost_is_estimated_by(file):
    def decay(k):
        return gq.ode(lambda t, y: -k * y, 1.0, [0, 1])[-1]

    def steps(result):
        return [expected_steps(node) for node in nested(result._model.data.graph.nodes) if node.op == "while"]

    original = gq.nipc(gq.Model(decay, {"k": gq.Uniform(1, 2)}), 2)
    assert max(steps(original)) > 100
    assert steps(reloaded(original, file)) == steps(original)


@pytest.mark.parametrize("name", ["test", "seterr", "jv(0, 0) or jv", "__class__"])
def test_a_stored_graph_calls_only_numerical_functions(name, file):
    gq.nipc(gq.Model(lambda a: special.jv(1, a), {"a": gq.Uniform(1, 2)}), 2).save(file)
    with reading_archive(file) as content:
        content["cheap_model"]["graph"]["nodes"][-1][2][0] = name
    write_archive(file, content)
    with pytest.raises(gq.InputError, match="is damaged"):
        gq.load(file)


def test_a_graph_that_could_not_be_read_back_is_left_out(file, monkeypatch):
    original = gq.nipc(gq.Model(lambda a: special.jv(1, a), {"a": gq.Uniform(1, 2)}), 6)
    monkeypatch.setattr(Special, "exists", lambda _: False)
    assert reloaded(original, file).quantile(0.1) == pytest.approx(special.jv(1, 1.1), rel=1e-3)


def test_a_result_opens_in_a_process_without_its_model(file, tmp_path):
    study("nipc").save(file)
    script = f"import graphuq; print(graphuq.load({str(file)!r}).mean[{PRICE!r}])"
    environment = os.environ | {"PYTHONPATH": str(Path(gq.__file__).parents[1])}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert float(printed) == study("nipc").mean[PRICE]


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


class Heavy(stats.rv_continuous):
    def _pdf(self, x):
        return 4 * x**-5.0

    def _cdf(self, x):
        return 1 - x**-4.0

    def _ppf(self, p):
        return (1 - p) ** -0.25


class Halving(stats.rv_discrete):
    def _pmf(self, k):
        return 0.5 ** (k + 1)


NAMED = [
    gq.Beta(2, 3, lower=1, upper=4),
    gq.Discrete([1, 2, 4], [0.1, 0.2, 0.7]),
    gq.Empirical([0.1, 0.1, 0.7, 2, 3]),
    gq.Exponential(rate=3, lower=0.1),
    gq.Gamma(shape=2, scale=3),
    gq.Gumbel(mean=1, std=2),
    gq.Triangular(0, 0.3, 1),
    gq.Weibull(shape=2, scale=1),
    gq.Normal(0, 1).truncated(lower=-1),
    stats.lognorm(0.3, loc=1),
    stats.t(9),
    stats.poisson(3),
    stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=3, sigma=1)], weights=[0.25, 0.75]),
]
USERS = [Ramp(a=0, b=1), Heavy(a=1), Halving(a=0), stats.rv_histogram(([1, 3, 2], [0.0, 1, 2, 3]))]


@pytest.mark.filterwarnings("ignore::graphuq.GraphUQWarning")
@pytest.mark.parametrize("given", NAMED + USERS, ids=lambda own: type(own).__name__)
def test_every_kind_of_distribution_is_kept(given, file):
    result = gq.nipc(gq.Model(lambda x: np.arctan(x), {"x": given}), 5)
    copy = reloaded(reloaded(result, file), file)
    before, after = result._space.variables["x"], copy._space.variables["x"]
    exact = any(given is own for own in NAMED)
    assert (repr(after), after == before) == (repr(before), exact)
    x = before.sample(50, 1)
    np.testing.assert_allclose(copy.surrogate(x=x), result.surrogate(x=x), rtol=0 if exact else 1e-7)
    np.testing.assert_allclose(*(own.cvar(0.7, samples=1024) for own in (copy, result)), rtol=0 if exact else 1e-6)


def test_vectors_correlation_and_fixed_inputs_are_kept(file):
    inputs = {"x": [gq.Normal(0, 1), gq.Uniform(0, 1)], "y": gq.Normal(0, 1), "gains": np.eye(2), "how": np.sin}
    model = gq.Model(lambda x, y, gains, how: gains @ x + y, inputs, correlation={("x[0]", "y"): 0.6})
    copy = reloaded(gq.nipc(model, 3), file)
    assert copy.variance[0] == pytest.approx(3.2)
    np.testing.assert_allclose(copy.surrogate(x=[0.5, 0.25], y=1.0), [1.5, 1.25])
    assert list(copy.sobol_first) == ["x[0], y", "x[1]"]
    assert (copy._space.fixed["gains"].tolist(), copy._space.fixed["how"]) == ([[1, 0], [0, 1]], "<ufunc 'sin'>")


def test_a_constant_model_is_kept(file):
    assert reloaded(gq.nipc(gq.Model(lambda: 192.53, {}), 3), file).surrogate() == 192.53


def test_the_versions_are_those_that_made_the_result(file):
    result = reloaded(study("nipc"), file)
    result.versions = {"graphuq": "0.0.1"}
    assert reloaded(result, file).versions == {"graphuq": "0.0.1"}


KEYS = st.sampled_from(["$array", "$", "", "a", "é\ud800", 3, (1, "b")])
PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=60)
@given(PLAIN)
def test_plain_data_comes_back_as_it_was(tmp_path_factory, value):
    file = tmp_path_factory.getbasetemp() / "plain.npz"
    write_archive(file, {"value": value})
    with reading_archive(file) as content:
        assert repr(content["value"]) == repr(value)


def test_damage_is_an_error_or_changes_nothing(file):
    study("sparse_grid").save(file)
    whole, expected, refused = file.read_bytes(), study("sparse_grid").to_json(), 0
    places = np.random.default_rng(0).integers(len(whole), size=80).tolist()
    flipped = [whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :] for at in places]
    for content in [*flipped, *(whole[:at] for at in (0, 1, *places[:10]))]:
        file.write_bytes(content)
        try:
            assert gq.load(file).to_json() == expected
        except gq.InputError as error:
            assert "is damaged" in str(error) or "is not a saved" in str(error)
            refused += 1
    assert refused > 70


def rewritten(file, change):
    with np.load(file) as arrays:
        entries = dict(arrays)
    document = json.loads(entries["document"].tobytes())
    change(document, entries)
    np.savez(file, **entries | {"document": np.frombuffer(json.dumps(document).encode(), np.uint8)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document, _: document.update(version=VERSION + 1), f"version {VERSION + 1}.*Upgrade graphuq"),
        (lambda document, _: document.update(format="other"), "is not a saved graphuq result"),
        (lambda document, _: document.pop("inputs"), "is damaged"),
        (lambda document, _: document["outputs"][0].update(shape=[3]), "do not fit its outputs"),
        (lambda document, _: document["inputs"]["variables"]["$items"][1][1].update(std=-1), "is damaged.*std"),
        (lambda document, _: document["cheap_model"]["graph"]["nodes"][-1].__setitem__(0, "exec"), "unknown operation"),
        (lambda document, _: document["cheap_model"]["graph"]["nodes"][-1].__setitem__(2, "x()"), "whole numbers"),
        (lambda document, _: document["cheap_model"]["graph"]["nodes"][0].__setitem__(2, 99), "graph does not fit"),
        (lambda document, _: document["cheap_model"]["graph"]["nodes"][-1].__setitem__(3, [9]), "wrong shape"),
        (lambda _, entries: entries.update(array0=np.array([print], object)), "is damaged.*allow_pickle"),
    ],
)
def test_a_file_that_makes_no_sense_says_why(change, message, file):
    study("nipc").save(file)
    rewritten(file, change)
    with pytest.raises(gq.InputError, match=message):
        gq.load(file)


def test_other_files_are_named_as_such(file, tmp_path):
    with pytest.raises(gq.InputError, match=r"Cannot read.*No such file"):
        gq.load(file)
    np.savez(file, x=np.ones(3))
    (tmp_path / "runs.csv").write_text("a,b\n")
    for path in (file, tmp_path / "runs.csv"):
        with pytest.raises(gq.InputError, match="is not a saved graphuq result"):
            gq.load(path)
    with pytest.raises(gq.InputError, match="string or a Path"):
        gq.load(io.BytesIO())


def test_a_file_past_the_memory_limit_is_refused_before_it_is_unpacked(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("document.npy", bytes(2_000_000))
    with gq.limits(memory=1e6), pytest.raises(gq.LimitError, match="2,000,000 bytes"):
        gq.load(file)


def test_a_failed_save_leaves_the_old_file(file, monkeypatch):
    study("nipc").save(file)
    before = file.read_bytes()

    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(gq.InputError, match="No space left"):
        study("designed").save(file)
    assert (file.read_bytes(), list(file.parent.iterdir())) == (before, [file])
    with pytest.raises(gq.InputError, match="directory does not exist"):
        study("nipc").save(file.parent / "absent" / "result.npz")


class TestVersion1:
    """These files are as the first release wrote them. Never write them again: a new version gets files of its own."""

    @pytest.mark.filterwarnings("ignore:The skewness and kurtosis of sum")
    @pytest.mark.parametrize("form", ["tensor", "terms", "fidelities"])
    def test_an_expansion(self, form):
        """Of {"sum": 2 x[0] x[1] + y², "pair": (x[0], 2y)}, with x uniform on (0, 1) and y standard normal."""
        result = gq.load(FIXTURES / f"version_1_{form}.npz")
        variance = 2 + 7 / 36
        assert (result.mean["sum"], result.variance["sum"]) == pytest.approx((1.5, variance), rel=1e-3)
        assert result.sobol_total["sum"]["y"] == pytest.approx(2 / variance, rel=1e-3)
        np.testing.assert_allclose(result.surrogate(x=[0.25, 0.5], y=1.5)["pair"], [0.25, 3])
        assert result.kurtosis["pair"] == pytest.approx([1.8, 3], rel=1e-3)
        assert result.history["error"][-1] < 1e-6 and result.cost.points > 0

    def test_new_inputs_for_a_stored_surrogate(self):
        result = gq.load(FIXTURES / "version_1_terms.npz").with_inputs(y=gq.Uniform(0, 1))
        assert result.mean["sum"] == pytest.approx(1 / 2 + 1 / 3)

    def test_a_sample(self):
        result = gq.load(FIXTURES / "version_1_sample.npz")
        found = result.mean["sum"], result.quantile(0.5)["sum"], result.sobol_total["sum"]["y"]
        assert found == pytest.approx((1.5566917012, 1.0587510791, 0.9290503554))
        assert result.interval("std")["sum"] == pytest.approx((1.2575947653, 2.0183431234))

    def test_trains_over_every_family(self):
        """Of the sum of 18 inputs, two of them correlated."""
        result = gq.load(FIXTURES / "version_1_trains.npz")
        inputs = list(result._space.variables.values())
        assert inputs[:9] == NAMED[:9] and [own.mean for own in inputs[13:15]] == pytest.approx([1, 5 / 3])
        assert (result.mean, result.variance) == pytest.approx((26.683181878, 38.499177494))
        assert result.surrogate(x=[own.mean for own in inputs]) == pytest.approx(result.mean, rel=1e-3)
        with pytest.warns(gq.GraphUQWarning, match="surrogate whose error is unknown"):  # it has no degree above 2
            assert result.quantile(0.9, samples=4096) == pytest.approx(34.6, abs=0.3)
