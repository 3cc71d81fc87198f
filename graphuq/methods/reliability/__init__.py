"""Small probabilities of failure. Start with `study.py`. All the others work in independent standard normal variables.

limit_state    the thresholds, and the model's margins against them
direct         a cheap model's probability: `design_points` and `subset` locate the failures, a `mixture` is fitted to
               them, and `importance` samples it
learning       a solver's probability: its runs teach the `emulator`, and further runs correct it
outcome        what either returns; `description` puts it in the model's own terms
"""

from graphuq.methods.reliability.study import reliability

__all__ = ["reliability"]
