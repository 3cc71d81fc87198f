"""A chip on a finned heat sink. Its solver depends on six inputs, but sees them through two numbers."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import graphuq as gq

ALONG, ACROSS = 60, 8  # cells


def conduction(cells, width, first_wall, last_wall):
    diagonal = np.full(cells, 2.0)
    diagonal[0], diagonal[-1] = 1 + first_wall, 1 + last_wall
    return sparse.diags([-np.ones(cells - 1), diagonal, -np.ones(cells - 1)], [-1, 0, 1]) / width**2


@gq.external(cost=60)
def fin_efficiency(biot, slenderness):
    """Conduction in half of a plate fin, by finite volumes. Lengths are in half thicknesses."""
    dx, dy = slenderness / ALONG, 1 / ACROSS
    side, tip = (biot * width / (1 + biot * width / 2) for width in (dy, dx))
    matrix = sparse.kronsum(conduction(ACROSS, dy, 0, side), conduction(ALONG, dx, 2, tip))
    source = np.zeros((ALONG, ACROSS))
    source[0] = 2 / dx**2
    excess = spsolve(matrix.tocsc(), source.ravel()).reshape(ALONG, ACROSS)
    return np.sum(2 * (1 - excess[0]) / dx) * dy / (biot * (slenderness + 1))


@gq.model(
    speed=gq.LogNormal(mu=np.log(4), sigma=0.25),
    air=gq.Normal(300, 6),
    pressure=gq.Uniform(80_000, 102_000),
    conductivity=gq.Uniform(120, 200),
    thickness=gq.Uniform(6e-4, 1e-3),
    height=gq.Normal(0.05, 0.002),
    power=gq.Normal(60, 5),
    contact=gq.LogNormal(mu=np.log(0.1), sigma=0.3),
)
def heat_sink(speed, air, pressure, conductivity, thickness, height, power, contact):
    """The chip's temperature, in K."""
    length, fins = 0.1, 12
    density = pressure / (287.05 * air)
    viscosity = 1.458e-6 * air**1.5 / (air + 110.4)
    film = 0.664 * np.sqrt(density * speed * length / viscosity) * 0.89 * 0.0263 * (air / 300) ** 0.8 / length
    efficiency = fin_efficiency(film * thickness / 2 / conductivity, 2 * height / thickness)
    return air + power * (contact + 1 / (efficiency * film * fins * length * (2 * height + thickness)))


if __name__ == "__main__":
    result = gq.study(heat_sink)
    print(result, end="\n\n")
    whole = gq.external(heat_sink.function, cost=60)
    black_box = gq.sparse_grid(gq.Model(lambda **inputs: whole(**inputs), heat_sink.inputs), rtol=1e-3)
    ours, theirs = (sum(found.cost.external_calls.values()) for found in (result, black_box))
    print(f"Solver runs: {ours}. As a black box, an adaptive sparse grid takes {theirs} for the same tolerance.")
    result.report("heat_sink.html")
    print("Open heat_sink.html for the report.")
