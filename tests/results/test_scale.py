"""Surrogates and reports of large expansions. The work is counted, and never timed."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import graphuq as gq
from graphuq.results import coefficients, polynomials, surrogates
from graphuq.results.expansion import EXACT, from_terms

LAWS = [gq.Normal(0, 1), gq.Uniform(0, 1), gq.Gamma(shape=3, scale=1)]


@pytest.mark.parametrize(("variables", "density", "components"), [(1, 0.9, 1), (4, 0.7, 1), (7, 0.4, 9), (90, 0.02, 2)])
def test_any_list_of_terms_is_evaluated_as_a_plain_loop_would(variables, density, components):
    generator = np.random.default_rng(variables)
    germs = [LAWS[variable % 3].germ for variable in range(variables)]
    degrees = generator.integers(1, 5, (300, variables)) * (generator.random((300, variables)) < density)
    degrees = np.unique(degrees, axis=0)
    values, x = generator.normal(size=(components, len(degrees))), generator.normal(size=(variables, 11))
    tables = [germ.polynomials(column, 4) for germ, column in zip(germs, x, strict=True)]
    terms = [np.prod([table[degree] for table, degree in zip(tables, row, strict=True)], axis=0) for row in degrees]
    expansion = from_terms(germs, degrees, values)
    for total in (0, 10**9):  # by BLAS, and compiled
        found = expansion.evaluate(list(x), 11, total=total)
        np.testing.assert_allclose(found.T, values @ terms, rtol=1e-9, atol=1e-9)
        assert ("_compiled" in vars(expansion._polynomial(EXACT))) == bool(total)


def test_a_large_surrogate_drops_only_what_is_far_below_its_error():
    models = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "reference_models.py"))
    result = gq.nipc(gq.Model(models["piston"], models["PISTON"]))
    laws, (found,) = result._space.variables, result._surrogates
    x = {name: law.sample(2000, seed) for seed, (name, law) in enumerate(laws.items())}
    whole = found.expansion.evaluate([laws[name].to_germ(column) for name, column in x.items()], 2000)[:, 0]
    assert 0 < np.std(result.surrogate(**x) - whole) < 0.12 * np.std(whole - models["piston"](**x))
    assert found.expansion.seconds(found.negligible) < found.expansion.seconds() / 4


def test_a_compiled_surrogate_of_designed_groups_is_the_same_once_saved(tmp_path, monkeypatch):
    def model(x, count, unused):
        return np.exp(x.sum() / 4) * np.array([1, 0, -2]) + count * x[0] * np.array([1, 0, 0])

    inputs = {"x": [gq.Normal(0, 1)] * 3, "count": gq.Discrete([0, 1, 3]), "unused": gq.Uniform(0, 1)}
    result = gq.nipc(gq.Model(model, inputs), 5, structure=[["x[0]", "x[1]"], ["x[2]"], ["count"], ["unused"]])
    points = {"x": np.random.default_rng(0).normal(size=(45, 3)), "count": np.arange(45) % 2, "unused": 0.5}
    plain = result.surrogate(**points)
    result.save(tmp_path / "result.npz")
    monkeypatch.setattr(polynomials, "NATIVE_START", 0)
    compiled = result.surrogate(**points)
    assert 0 < abs(compiled - plain).max() < 1e-13
    np.testing.assert_array_equal(gq.load(tmp_path / "result.npz").surrogate(**points), compiled)


def test_equal_terms_are_dropped_only_as_far_as_the_tolerance_allows():
    values = np.sqrt([[0, 0.96, 0.01, 0.01, 0.01, 0.01, 0]])
    assert coefficients._significant(values, 0.025).tolist() == [0, 1, 4, 5]
    assert coefficients._significant(0 * values, 0.025).tolist() == [0]


def test_the_shape_of_a_sum_takes_products_in_proportion_to_its_inputs(monkeypatch):
    sizes, products = [], surrogates._products
    monkeypatch.setattr(surrogates, "_products", lambda *given: sizes.append(len(given[1])) or products(*given))
    count = 200
    result = gq.sparse_grid(gq.Model(lambda x: np.sum(x**2), {"x": [gq.Normal(0, 1)] * count}), level=1)
    assert (result.skewness, result.kurtosis) == pytest.approx(((8 / count) ** 0.5, 3 + 12 / count))  # chi-squared
    assert sum(size**2 for size in sizes) <= 4 * count


@pytest.mark.parametrize("seconds", [2, 1e-9], ids=["model", "surrogate"])
def test_the_report_of_a_field_keeps_only_the_components_that_it_shows(seconds, tmp_path):
    places = np.linspace(1, 2, 20_000)
    with gq.limits(tail_seconds=seconds):
        result = gq.nipc(gq.Model(lambda a: a * places, {"a": gq.Uniform(0, 1)}), 4)
    with gq.limits(memory=1e8):
        result.report(tmp_path / "page.html")
        x, mean = result.plot_band(x=places).lines[0].get_data()
    page = (tmp_path / "page.html").read_text()
    assert "at 1,000 of 20,000" in page and "From 1,024 samples" in page
    np.testing.assert_allclose(mean, x / 2)
    assert result._overview(0, np.array([12_345])).at(0.5) == pytest.approx(places[12_345] / 2, abs=1e-2)
