"""A house with solar panels over the 8,760 hours of a year: `graphuq run examples/solar_year.py --level 4`.

Both models are plain NumPy. The first works on whole vectors, and the second follows a battery in a Python loop.
The weather and the demand are invented.
"""

import numpy as np

import graphuq as gq

HOURS = np.arange(8760)
SEASON, DAYTIME = -np.cos(2 * np.pi * (HOURS + 240) / 8760), -np.cos(2 * np.pi * (HOURS + 0.5) / 24)
LATITUDE, DECLINATION = np.radians(48.0), np.radians(23.45) * SEASON
SUN = np.maximum(np.sin(LATITUDE) * np.sin(DECLINATION) + np.cos(LATITUDE) * np.cos(DECLINATION) * DAYTIME, 0.0)
CLEARNESS = np.repeat(np.random.default_rng(0).uniform(0.3, 1.0, 365), 24)
AIR = 10 + 9 * SEASON + 4 * DAYTIME  # °C
DEMAND = 0.45 - 0.1 * SEASON + 0.2 * np.sin(2 * np.pi * HOURS / 24) ** 2  # kW


def power(peak, haze, heating):
    """The inverter's output in each hour, in kW."""
    irradiance = 1100 * CLEARNESS * SUN * np.exp(-haze / np.maximum(SUN, 0.05))
    direct = peak * irradiance / 1000 * (1 - 0.004 * (AIR + heating * irradiance - 25))
    return np.where(direct > 0.05, np.clip(0.96 * direct, 0.0, 4.0), 0.0)


PANELS = {"peak": gq.Normal(6.0, 0.2), "haze": gq.Uniform(0.08, 0.16), "heating": gq.Uniform(0.025, 0.035)}


@gq.model(**PANELS, usage=gq.Normal(1.0, 0.08), price=gq.Uniform(0.25, 0.35))
def solar_year(peak, haze, heating, usage, price):
    """The electricity bill for the year. A surplus is sold at 0.08 a kWh."""
    shortfall = usage * DEMAND - power(peak, haze, heating)
    return price * np.sum(np.maximum(shortfall, 0.0)) + 0.08 * np.sum(np.minimum(shortfall, 0.0))


@gq.model(**PANELS, capacity=gq.Uniform(8.0, 10.0))
def battery_year(peak, haze, heating, capacity):
    """The energy bought in the year, in kWh, if a battery takes the surplus."""
    surplus, charge, bought = power(peak, haze, heating) - DEMAND, 0.0, 0.0
    for hour in range(len(HOURS)):
        wanted = charge + surplus[hour]
        charge = np.minimum(np.maximum(wanted, 0.0), capacity)
        bought += np.maximum(-wanted, 0.0)
    return bought


if __name__ == "__main__":
    print(gq.nipc(solar_year, level=4))
    print(gq.nipc(battery_year, level=4))
