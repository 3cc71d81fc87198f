"""Derives the constants of graphuq/backends/native/elementary.py: `python scripts/make_coefficients.py`.

Each polynomial interpolates at Chebyshev nodes, which is within a small factor of the best approximation.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mpmath as mp

PATH = Path(__file__).parents[1] / "graphuq" / "backends" / "native" / "coefficients.py"
HEADER = '"""Written by scripts/make_coefficients.py. A polynomial starts with its constant term."""\n'
MARGIN = 1.0001  # an argument is reduced with a rounded quotient, and so may lie just outside its interval


def parts(value: Any, count: int, first_bits: int = 53) -> list[float]:
    """Return doubles whose sum is the value."""
    with mp.workprec(first_bits):
        found = [float(+value)]
    while len(found) < count:
        found.append(float(value - mp.fsum(found)))
    return found


def polynomial(term: Callable[[int], Any], lower: Any, upper: Any, degree: int) -> list[float]:
    """Approximate the power series with these coefficients."""
    series = [term(k) for k in reversed(range(60))]
    fitted = mp.chebyfit(lambda x: mp.polyval(series, x), [lower * MARGIN, upper * MARGIN], degree + 1)
    return [float(coefficient) for coefficient in reversed(fitted)]


def source() -> str:
    with mp.workprec(300):
        ln2, ln10, two = mp.log(2), mp.log(10), mp.mpf(2)
        ratio, angle = ((mp.sqrt(2) - 1) / (mp.sqrt(2) + 1)) ** 2, (mp.pi / 4) ** 2
        tables = {
            "LN2": ("log 2; the first part times any exponent of a double is exact", parts(ln2, 2, 42)),
            "LN10": ("log 10", parts(ln10, 2)),
            "LOG2_E": ("1 / log 2", parts(1 / ln2, 2)),
            "LOG10_E": ("1 / log 10", parts(1 / ln10, 2)),
            "HALF_PI": ("pi / 2", parts(mp.pi / 2, 3)),
            "TWO_THIRDS": ("2 / 3", parts(two / 3, 2)),
            "EXP": (
                "exp r = 1 + r + r**2 P(r), for |r| <= log(2) / 2",
                polynomial(lambda k: 1 / mp.factorial(k + 2), -ln2 / 2, ln2 / 2, 10),
            ),
            "LOG": (
                "2 atanh s = 2 s + s**3 P(s**2), for |s| <= 3 - sqrt(8)",
                polynomial(lambda k: two / (2 * k + 3), 0, ratio, 6),
            ),
            "LONG_LOG": (
                "2 atanh s = 2 s + 2 s**3 / 3 + s**5 P(s**2), likewise",
                polynomial(lambda k: two / (2 * k + 5), 0, ratio, 7),
            ),
            "SIN": (
                "sin r = r + r**3 P(r**2), for |r| <= pi / 4",
                polynomial(lambda k: -((-1) ** k) / mp.factorial(2 * k + 3), 0, angle, 6),
            ),
            "COS": (
                "cos r = 1 - r**2 / 2 + r**4 P(r**2), likewise",
                polynomial(lambda k: (-1) ** k / mp.factorial(2 * k + 4), 0, angle, 5),
            ),
        }
    lines = [HEADER, "# fmt: off"]
    for name, (meaning, values) in tables.items():
        rows = [", ".join(map(repr, values[start : start + 4])) for start in range(0, len(values), 4)]
        lines += [f"# {meaning}", f"{name} = (" + (",\n" + " " * (len(name) + 4)).join(rows) + ")"]
    return "\n".join([*lines, "# fmt: on", ""])


if __name__ == "__main__":
    PATH.write_text(source())
