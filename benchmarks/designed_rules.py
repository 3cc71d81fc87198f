"""Run the on-demand search for designed rules from scratch, and compare it with the most nodes allowed.

    python benchmarks/designed_rules.py                                # every cell that has a limit
    python benchmarks/designed_rules.py --kinds mixed --dimensions 2 3 --levels 3 4
    python benchmarks/designed_rules.py --unlimited --dimensions 4    # cells without a limit too

Shipped rules, closed forms and the disk cache are all bypassed. "mixed" cycles through gamma(3), beta(2, 5) and
the normal. The exit status is 1 if a cell exceeds its limit.
"""

import argparse
import itertools
import time

from graphuq.probability.askey import NORMAL, UNIFORM, BetaGerm, GammaGerm
from graphuq.probability.germ import Germ
from graphuq.quadrature.design.estimates import estimate
from graphuq.quadrature.design.moments import residual_norm
from graphuq.quadrature.design.products import gauss_grid
from graphuq.quadrature.design.search import search

KINDS: dict[str, list[Germ]] = {
    "mixed": [GammaGerm(3), BetaGerm(2, 5), NORMAL],
    "uniform": [UNIFORM],
    "normal": [NORMAL],
}

# The most nodes allowed, by dimension, from level 2 up: Möller's bound where uniform rules are known to reach it,
# and otherwise 5% more than a prototype of this search found. None: no limit.
LIMITS: dict[str, dict[int, list[int | None]]] = {
    "mixed": {
        2: [4, 7, 12, 19, None],
        3: [6, 14, 31, 58, None],
        4: [8, 26, 70, 153, None],
        5: [10, None, None, None],
        6: [12, 71, 266],
    },
    "uniform": {
        2: [4, 7, 12, 17, 24],
        3: [6, 13, 26, 50, 86],
        4: [8, 21, 54, 126, None],
        5: [10, 31, 107, None, None],
        6: [12, 43, 186],
    },
    "normal": {
        2: [4, 7, 12, 19, 27],
        3: [6, 13, 29, 47, 88],
        4: [8, 23, 56, 127, None],
        5: [10, 33, 109, None, None],
        6: [12, 46, 189],
    },
}


def run_cell(kind: str, dimension: int, level: int, limit: int | None) -> bool:
    """Print one row, and tell whether it is within its limit."""
    germs = sorted(itertools.islice(itertools.cycle(KINDS[kind]), dimension), key=lambda germ: germ.key)
    expected = estimate(dimension, all(germ.symmetric for germ in germs), level)
    start = time.process_time()
    nodes, weights = search(germs, level) or gauss_grid(germs, level)
    seconds = time.process_time() - start
    excess = len(weights) - limit if limit else 0
    print(
        f"{kind:8}{dimension:2}{level:6}{len(weights):7}{limit or '-':>7}{expected.nodes:9}"
        f"{residual_norm(germs, level, nodes, weights):10.1e}{seconds:8.2f}{expected.seconds:9.2f}"
        + (f"  over by {excess}" if excess > 0 else ""),
        flush=True,
    )
    return excess <= 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    parser.add_argument("--dimensions", nargs="+", type=int, choices=range(2, 7), default=range(2, 7))
    parser.add_argument("--levels", nargs="+", type=int, choices=range(2, 7), default=range(2, 7))
    parser.add_argument("--unlimited", action="store_true", help="include the cells that have no limit")
    arguments = parser.parse_args()

    search([UNIFORM] * 2, 3)  # imports are not the first cell's cost
    print("kind     d level  nodes limit expected  residual   CPU s expected")
    met = [
        run_cell(kind, dimension, level, limit)
        for kind in arguments.kinds
        for dimension in arguments.dimensions
        for level, limit in enumerate(LIMITS[kind][dimension], start=2)
        if level in arguments.levels and (limit or arguments.unlimited)
    ]
    print(f"{sum(met)} of {len(met)} cells are within their limits.")
    raise SystemExit(not all(met))


if __name__ == "__main__":
    main()
