"""An epidemic with a lockdown: how many hospital beds are needed at its peak, and how many people are infected in all?

Of a population, the shares S, E, I and R are susceptible, exposed, infectious and recovered:

    S' = -b(t) S I        E' = b(t) S I - E / latency        I' = E / latency - I / duration        R' = I / duration

The contact rate b(t) is r0 / duration, and falls by the share `cut` on the day of the lockdown. A share `severe` of the
infectious need a bed. `gq.ode` compiles the equations, so the model needs no solver. The numbers are illustrative.
"""

import numpy as np

import graphuq as gq

DAYS = np.linspace(0, 240, 121)


@gq.model(
    r0=gq.Uniform(2.2, 3.0),
    latency=gq.Uniform(3.0, 5.0),
    duration=gq.Uniform(5.0, 8.0),
    cut=gq.Uniform(0.25, 0.4),
    severe=gq.Normal(0.04, 0.004),
    lockdown=45.0,
)
def epidemic(r0, latency, duration, cut, severe, lockdown):
    def rates(day, shares):
        susceptible, exposed, infectious, _ = shares
        contacts = r0 / duration * np.where(day < lockdown, 1.0, 1 - cut)
        infections, onsets, recoveries = contacts * susceptible * infectious, exposed / latency, infectious / duration
        return [-infections, infections - onsets, onsets - recoveries, recoveries]

    shares = gq.ode(rates, [1 - 1e-4, 1e-4, 0.0, 0.0], DAYS)
    return {"beds_per_1000": 1000 * severe * shares[:, 2].max(), "infected": 1 - shares[-1, 0]}


if __name__ == "__main__":
    result = gq.nipc(epidemic, rtol=1e-3, gradient=["lockdown"])
    print(result)
    print(f"Each day of delay adds {result.mean_gradient['beds_per_1000']['lockdown']:.4f} beds per 1000 people.")
