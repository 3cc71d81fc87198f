"""The flow that a pump drives through an ageing pipeline: `graphuq study examples/pipeline.py`. It needs fluids.

The friction factor and the fittings' losses come from that library (Bell, "fluids: Fluid dynamics component of
Chemical Engineering Design Library"), whose plain Python is traced and compiled like the model's own.
"""

import math

import fluids

import graphuq as gq

LENGTH, LIFT, DENSITY = 1200.0, 18.0, 998.0


def head_loss(flow, diameter, roughness, viscosity):
    velocity = flow / (math.pi * diameter**2 / 4)
    reynolds = fluids.Reynolds(V=velocity, D=diameter, rho=DENSITY, mu=viscosity)
    friction = fluids.friction_factor(Re=reynolds, eD=roughness / diameter)
    losses = fluids.K_from_f(friction, LENGTH, diameter) + fluids.entrance_sharp() + fluids.exit_normal()
    return fluids.head_from_K(losses + 6 * fluids.bend_miter(45), velocity)


@gq.model(
    diameter=gq.Uniform(0.19, 0.2),  # m; scale narrows it
    roughness=gq.LogNormal(mean=4e-4, std=2e-4),  # m
    viscosity=gq.Uniform(0.8e-3, 1.5e-3),  # Pa s
    shut_off=gq.Normal(45, 1.5),  # the pump's head at no flow, in m
)
def pipeline(diameter, roughness, viscosity, shut_off):
    """The flow in litres a second, at which the pump's head equals the lift and the losses."""

    def surplus(flow):
        return shut_off - 3000 * flow**2 - LIFT - head_loss(flow, diameter, roughness, viscosity)

    return 1000 * gq.solve(surplus, guess=0.05)


if __name__ == "__main__":
    result = gq.study(pipeline)
    print(result, end="\n\n")
    print(f"Probability of less than 45 l/s: {result.probability(below=45)!r}")
