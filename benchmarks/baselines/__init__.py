"""Algorithm 1 on the CSTR, written without jaxevop. Each ``run(campaigns)`` counts violators."""

CYCLES, RADIUS = 40, 0.05
START = ((14.5 - 1) / 49, (14.9 - 1) / 49)
SIGMA = (0.1, 0.03, 0.03)


def balance(b, feed_a, feed_b):
    """The cubic whose positive root is the concentration of B, and its slope."""
    flow = feed_a + feed_b
    first, second = flow * b + 400 * b * b - 1.5 * feed_b, flow + 700 * b
    slope = (flow + 800 * b) * second + 700 * first + 1750 * feed_a
    return first * second + 1750 * feed_a * b, slope


def above_root(feed_a, feed_b):
    """Where Newton's method starts."""
    flow = feed_a + feed_b
    return 3 * feed_b / (flow + (flow * flow + 2400 * feed_b) ** 0.5)


def outputs(b, feed_a, feed_b):
    """The cost and both constraints."""
    flow = feed_a + feed_b
    a = 2.5 * feed_a / (flow + 700 * b)
    c, d = 700 * a * b, 200 * b * b
    cost = 0.004 * (feed_a**2 + feed_b**2) - c * c / (2.5 * feed_a)
    return cost, (3.5 * c + 1.5 * d) / 110 - 1, 10 * d / (flow * (a + b) + c + d) - 1
