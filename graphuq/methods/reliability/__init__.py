"""Small probabilities of failure. Start with `study.py`. All the others work in independent standard normal variables.

limit_state    the thresholds, and the model's margins against them
direct         a cheap model's probability: `design_points` and `subset` locate the failures, and `mixture` samples them
learning       a solver's probability: its runs teach the `emulator`, and further runs correct it
"""

from graphuq.methods.reliability.study import reliability

__all__ = ["reliability"]
