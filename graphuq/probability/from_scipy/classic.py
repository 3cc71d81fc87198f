"""Converting SciPy's frozen distributions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from graphuq.errors import InputError
from graphuq.probability.distribution import Distribution
from graphuq.probability.families.beta import Beta
from graphuq.probability.families.discrete import Discrete
from graphuq.probability.families.extreme import Gumbel, Weibull
from graphuq.probability.families.gamma import Exponential, Gamma
from graphuq.probability.families.normal import LogNormal, Normal, ShiftedLogNormal
from graphuq.probability.families.triangular import Triangular
from graphuq.probability.families.uniform import Uniform
from graphuq.probability.from_scipy.laws import ClassicLaw, scipy_name
from graphuq.probability.parameters import number, positive


def lognormal(location: float, mu: float, sigma: float) -> Distribution:
    return ShiftedLogNormal(mu=mu, sigma=sigma, lower=location) if location else LogNormal(mu=mu, sigma=sigma)


# Each takes the location, a positive scale and SciPy's shape parameters.
EQUIVALENTS: dict[str, Callable[..., Distribution]] = {
    "norm": Normal,
    "uniform": lambda at, scale: Uniform(at, at + scale),
    "expon": lambda at, scale: Exponential._with_scale(scale, at),
    "gamma": lambda at, scale, a: Gamma(shape=a, scale=scale, lower=at),
    "erlang": lambda at, scale, a: Gamma(shape=a, scale=scale, lower=at),
    "chi2": lambda at, scale, df: Gamma(shape=df / 2, scale=2 * scale, lower=at),
    "beta": lambda at, scale, a, b: Beta(a, b, lower=at, upper=at + scale),
    "arcsine": lambda at, scale: Beta(0.5, 0.5, lower=at, upper=at + scale),
    "powerlaw": lambda at, scale, a: Beta(a, 1, lower=at, upper=at + scale),
    "semicircular": lambda at, scale: Beta(1.5, 1.5, lower=at - scale, upper=at + scale),
    "rdist": lambda at, scale, c: Beta(c / 2, c / 2, lower=at - scale, upper=at + scale),
    "lognorm": lambda at, scale, s: lognormal(at, math.log(scale), s),
    "gibrat": lambda at, scale: lognormal(at, math.log(scale), 1.0),
    "triang": lambda at, scale, c: Triangular(at, at + c * scale, at + scale),
    "weibull_min": lambda at, scale, c: Weibull(shape=c, scale=scale, lower=at),
    "rayleigh": lambda at, scale: Weibull(shape=2, scale=math.sqrt(2) * scale, lower=at),
    "gumbel_r": lambda at, scale: Gumbel(location=at, scale=scale),
    "truncnorm": lambda at, scale, a, b: Normal(at, scale).truncated(at + a * scale, at + b * scale),
}


def from_frozen(frozen: Any) -> Distribution | list[Distribution]:
    family = frozen.dist
    names = shape_names(family)
    given = {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    owner = f"scipy.stats.{family.name}"
    try:
        location, scale, *shapes = (np.asarray(given[name]) for name in ("loc", "scale", *names))
        if scipy_name(family) == "poisson_binom":  # its one parameter is a vector
            shapes = list(np.moveaxis(shapes[0], -1, 0))
        columns = np.broadcast_arrays(location, scale, *shapes)
    except ValueError:
        raise InputError(f"{owner}: its parameters are arrays of different shapes. Give them one length.") from None
    require_flat(owner, columns[0].shape)

    def convert(location: Any, scale: Any, *shapes: Any) -> Distribution:
        values = tuple(number(owner, "a shape parameter", shape, infinite=True) for shape in shapes)
        return from_family(family, values, number(owner, "loc", location), positive(owner, "scale", scale))

    if columns[0].ndim == 0:
        return convert(*columns)
    return [convert(*row) for row in zip(*columns, strict=True)]


def from_family(family: Any, shapes: tuple[Any, ...], location: float, scale: float) -> Distribution:
    """Return location + scale * family(*shapes). The scale of a continuous family may be negative."""
    name = scipy_name(family)
    if hasattr(family, "xk"):
        return Discrete(location + np.asarray(family.xk, dtype=float), family.pk)
    if name == "poisson_binom":
        shapes = (np.array(shapes),)
    law = ClassicLaw(family, shapes, 1 if scale > 0 else -1)
    if not law.support[0] <= law.support[1]:
        raise InputError(
            f"SciPy does not allow the parameters of {law.label}, which are ({family.shapes}). "
            "Its documentation gives their ranges."
        )
    if name == "bernoulli":  # its pmf is rounded, and 0.5 should stay 0.5
        return Discrete([location, location + 1], [1 - shapes[0], shapes[0]])
    if law.discrete:
        from graphuq.probability.from_scipy.lattice import on_integers

        return on_integers(law, location, *law.support)
    # These two declare the whole line as their support: vonmises is periodic, and pearson3 is a shifted gamma.
    if name == "vonmises":
        return from_family(stats.vonmises_line, shapes, location, scale)
    if name == "pearson3":
        (skew,) = shapes
        if abs(skew) < 1e-8:
            return Normal(location, abs(scale))
        return from_family(stats.gamma, (4 / skew**2,), location - 2 * scale / skew, scale * skew / 2)
    if name == "norm" or (name == "t" and shapes[0] == math.inf):
        return Normal(location, abs(scale))
    if name == "levy_stable" and shapes[0] == 2:
        return Normal(location, math.sqrt(2) * abs(scale))
    if name == "uniform" and scale < 0:
        return Uniform(location + scale, location)
    if name in EQUIVALENTS and scale > 0:
        return EQUIVALENTS[name](location, scale, *shapes)
    from graphuq.probability.from_scipy.continuous import ScipyContinuous

    return ScipyContinuous(law, location, abs(scale))


def shape_names(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def require_flat(owner: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 1 or shape == (0,):
        raise InputError(
            f"{owner}: its parameters have the shape {shape}, but an array of inputs must be flat and not empty. "
            "Flatten them, and reshape the input inside the model."
        )
