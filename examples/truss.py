"""The sag of a steel bridge whose stiffness is a random field: `graphuq study examples/truss.py`.

A Warren truss of 39 bars is assembled element by element, as in any finite-element code. The logarithm of Young's
modulus is a Gaussian field along the span, in its first eight Karhunen–Loève modes.
"""

import numpy as np

import graphuq as gq

PANELS, SPAN, HEIGHT, AREA = 10, 40.0, 3.5, 0.008  # m, and m²
MODULUS, SCATTER, CORRELATION_LENGTH, MODES = 210e9, 0.1, 10.0, 8

# Even joints lie on the deck, and odd ones on the top chord.
JOINTS = np.column_stack([np.linspace(0, SPAN, 2 * PANELS + 1), HEIGHT * (np.arange(2 * PANELS + 1) % 2)])
BARS = [(joint, joint + step) for step in (1, 2) for joint in range(len(JOINTS) - step)]
FREE = np.setdiff1d(np.arange(JOINTS.size), [0, 1, JOINTS.size - 1])  # a pin on the left, and a roller on the right
DECK = np.arange(1, JOINTS.size, 4)  # the vertical freedoms of the deck's joints

centres = JOINTS[BARS, 0].mean(axis=1)
variances, shapes = np.linalg.eigh(np.exp(-(((centres[:, None] - centres) / CORRELATION_LENGTH) ** 2)))
FIELD = SCATTER * (shapes * np.sign(shapes[0]) * np.sqrt(abs(variances)))[:, : -MODES - 1 : -1]


@gq.model(modes=[gq.Normal(0, 1)] * MODES, load=gq.Gumbel(mean=60e3, std=6e3))
def truss(modes, load):
    """The deck's sag at each joint, in mm, under an equal load at each."""
    stiffness = np.zeros((JOINTS.size, JOINTS.size))
    for (start, end), modulus in zip(BARS, MODULUS * np.exp(FIELD @ modes), strict=True):
        length = np.linalg.norm(JOINTS[end] - JOINTS[start])
        direction = np.concatenate([JOINTS[start] - JOINTS[end], JOINTS[end] - JOINTS[start]]) / length
        freedoms = [2 * start, 2 * start + 1, 2 * end, 2 * end + 1]
        stiffness[np.ix_(freedoms, freedoms)] += modulus * AREA / length * np.outer(direction, direction)
    unit_loads, sag = np.isin(FREE, DECK).astype(float), np.zeros(JOINTS.size)
    sag[FREE] = np.linalg.solve(stiffness[np.ix_(FREE, FREE)], unit_loads)
    return {"deck": 1000 * load * sag[DECK[1:-1]], "middle": 1000 * load * sag[DECK[PANELS // 2]]}


if __name__ == "__main__":
    result = gq.study(truss).with_groups({"modulus": "modes", "load": "load"})
    print(f"Sag in the middle: {result.mean['middle']:.2f} mm, with a std of {result.std['middle']:.2f}")
    print(f"Share of the variance from the modulus: {result.sobol_group_first['middle']['modulus']:.1%}")
