"""The Williams-Otto reactor as a user would write it: six balances for ``fsolve``."""

import numpy as np
from scipy.optimize import fsolve


def williams_otto(u):
    feed_a, feed_b, kelvin = 1.8275, u[0], u[1] + 273.15
    flow = feed_a + feed_b
    k = (
        2105
        * np.array([1.6599e6, 7.2117e8, 2.6745e12])
        * np.exp(-np.array([6666.7, 8333.3, 11111]) / kelvin)
    )

    def balances(x):
        a, b, c, _, _, p = x
        r1, r2, r3 = k * [a * b, b * c, c * p]
        made = [feed_a - r1, feed_b - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, 1.5 * r3, r2 - r3 / 2]
        return made - flow * x

    *_, e, g, p = fsolve(balances, [0.1, 0.4, 0.02, 0.3, 0.1, 0.1], xtol=1e-10)
    return 76.23 * feed_a + 114.34 * feed_b - (1143.38 * p + 25.92 * e) * flow, [g - 0.08]
