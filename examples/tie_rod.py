"""How likely is a tie rod to break, and which input is to blame? `graphuq reliability examples/tie_rod.py --below 0`.

It breaks if the margin g = strength · π · diameter² / 4 − load is negative. The inputs are lognormal, so the exact
probability is Φ(−β) = 1.45e-8, with β = ln(400e6 · π · 0.02² / 4 / 50e3) / √(0.08² + 4 · 0.02² + 0.14²).
"""

import numpy as np

import graphuq as gq


@gq.model(
    strength=gq.LogNormal(mu=np.log(400e6), sigma=0.08),  # Pa
    diameter=gq.LogNormal(mu=np.log(0.02), sigma=0.02),  # m
    load=gq.LogNormal(mu=np.log(50e3), sigma=0.14),  # N
)
def tie_rod(strength, diameter, load):
    return strength * np.pi * diameter**2 / 4 - load


if __name__ == "__main__":
    print(gq.reliability(tie_rod, below=0, cov=0.01))
