"""The reference models as each peer runs them best. Everything is float64."""

import importlib.util
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import reference_models as reference

import graphuq as gq

OnRows = Callable[[Any], Any]  # a model's values at a table of points
Answers = tuple[float, float, list[float], list[float]]  # mean, std, first-order and total indices


def uav_on_arrays(speed: Any, altitude: Any, payload: Any, extinction: Any) -> Any:
    """The UAV vectorised by hand. On an open mesh, broadcasting gives it 25 lattice solves too."""
    radius, r = 3000.0, reference
    temperature = 288.15 - 0.0065 * altitude
    density = 1.225 * (temperature / 288.15) ** 4.2559
    viscosity = 1.458e-6 * temperature**1.5 / (temperature + 110.4)
    x = (0.5 * r.CHORD / np.sqrt(1 - speed**2 / (401.87 * temperature)))[..., None, None]
    y = r.CENTRES[:, None] - r.EDGES[None, :]
    leg = (1 + np.sqrt(x**2 + y**2) / x) / (4 * np.pi * y)
    circulation = np.linalg.solve(leg[..., :-1] - leg[..., 1:], np.ones(r.PANELS))
    downwash = circulation @ (1 / y[:, :-1] - 1 / y[:, 1:]).T / (4 * np.pi)
    strip = 2 * circulation * np.diff(r.EDGES) / (r.SPAN * r.CHORD)
    slope = strip.sum(axis=-1)
    induced = (strip * downwash).sum(axis=-1) / slope**2
    pressure = 0.5 * density * speed**2
    mass = 620 + payload + 9.5 * (620 + payload) ** 0.49 * (pressure / 2000) ** 0.006
    load_factor = np.sqrt(1 + (speed**2 / (radius * r.GRAVITY)) ** 2)
    lift = load_factor * mass * r.GRAVITY / (pressure * r.SPAN * r.CHORD)
    friction = 0.074 * (density * speed * r.CHORD / viscosity) ** -0.2
    required = (
        (3.2 * friction + induced * lift**2 + 0.5 * (lift / slope) ** 2) * pressure * r.SPAN * r.CHORD * speed / 0.8
    )
    ground = (radius * np.cos(r.AZIMUTH) - 800) ** 2 + (radius * np.sin(r.AZIMUTH)) ** 2
    distance = np.sqrt(altitude[..., None] ** 2 + ground)
    received = 0.45 * 3e6 * np.exp(-extinction[..., None] * distance / 1000).mean(axis=-1)
    return (received - required) * 2 * np.pi * radius / speed / 1e6


def on_arrays(name: str) -> Callable[..., Any]:
    return uav_on_arrays if name == "uav" else reference.MODELS[name][0]


@cache
def jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def jax_function(name: str) -> Callable[..., Any]:
    """A second copy of the reference models, whose functions call jax.numpy. The air taxi gets lax.scan."""
    specification: Any = importlib.util.spec_from_file_location("jax_models", reference.__file__)
    models = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(models)
    models.np, scan = jax().numpy, jax().lax.scan
    times = (np.arange(models.STEPS) * models.DURATION / models.STEPS).reshape(-1, models.STEPS_PER_SAMPLE)

    def until_next_sample(state: Any, own_times: Any) -> Any:
        state, tip_mach = scan(models.runge_kutta_step, state, own_times)
        return state, (state, tip_mach[-1])

    def air_taxi(speed: Any, angle: Any, altitude: Any, *betas: Any) -> Any:
        _, (states, tip_mach) = scan(until_next_sample, (speed, angle * np.pi / 180, altitude), times)
        return 10 * models.np.log10(models.sound_level(states, tip_mach, *betas).mean())

    return air_taxi if name == "air_taxi" else getattr(models, name)


def jax_on_grid(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Nested vmap batches each operation over just the axes that it depends on."""
    for axis in reversed(range(count)):
        function = jax().vmap(function, tuple(0 if other == axis else None for other in range(count)))
    return jax().jit(function)


def uncertain(model: gq.Model) -> dict[str, Any]:
    """The models' uncertain inputs are normal or uniform."""
    return dict(model._space.variables)


def on_rows(name: str, rows: Any) -> Any:
    """Blocks keep the UAV's matrices, and the air taxi's arrays, in the cache."""
    rows, size = np.asarray(rows), 8 if name == "uav" else 8192
    blocks = [np.ascontiguousarray(rows[start : start + size].T) for start in range(0, len(rows), size)]
    return np.concatenate([on_arrays(name)(*block) for block in blocks])


def openturns_study(model: gq.Model, on_rows: OnRows, level: int) -> Answers:
    """Projection on a Gauss grid, to total degree level - 1."""
    import openturns as ot

    marginals = [
        ot.Normal(law.mean, law.std) if isinstance(law, gq.Normal) else ot.Uniform(*law.support)
        for law in uncertain(model).values()
    ]
    count, joint = len(marginals), ot.JointDistribution(marginals)
    nodes, weights = ot.GaussProductExperiment(joint, [level] * count).generateWithWeights()
    values = ot.Sample(on_rows(nodes)[:, None])
    basis = ot.OrthogonalProductPolynomialFactory(marginals)
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(level - 1)
    algorithm = ot.IntegrationExpansion(nodes, weights, values, joint, basis, size)
    algorithm.run()
    vector, indices = (
        ot.FunctionalChaosRandomVector(algorithm.getResult()),
        ot.FunctionalChaosSobolIndices(algorithm.getResult()),
    )
    first, total = ([index(i) for i in range(count)] for index in (indices.getSobolIndex, indices.getSobolTotalIndex))
    return vector.getMean()[0], vector.getCovariance()[0, 0] ** 0.5, first, total


def chaospy_study(model: gq.Model, on_rows: OnRows, level: int) -> Answers:
    """The same in standardised variables, with the indices read from the coefficients, its fastest way."""
    import chaospy as cp

    laws = list(uncertain(model).values())
    joint = cp.J(*(cp.Normal(0, 1) if isinstance(d, gq.Normal) else cp.Uniform(-(3**0.5), 3**0.5) for d in laws))
    nodes, weights = cp.generate_quadrature(level - 1, joint, rule="gaussian")
    values = on_rows(nodes.T * [d.std for d in laws] + [d.mean for d in laws])
    expansion = cp.generate_expansion(level - 1, joint, normed=True)
    coefficients = expansion(*nodes) @ (weights * values)
    involved = cp.lead_exponent(expansion, graded=True, reverse=True) > 0
    squares = coefficients**2 * involved.any(axis=1)
    first = squares @ (involved & (involved.sum(axis=1, keepdims=True) == 1)) / squares.sum()
    return coefficients[0], squares.sum() ** 0.5, list(first), list(squares @ involved / squares.sum())
