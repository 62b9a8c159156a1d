"""The gradient of a smoothed function, from differences between pairs of points.

Take k numbers, a direction u that is uniform on their sphere, and a distance h. The mean of
``k·u·(f(x + hu) - f(x - hu)) / 2h`` is exactly the gradient of f's mean over the ball of radius h,
however f jumps. Distances ``R·U^(1/(k + 2))``, with U uniform, add such balls up to the parabolic
kernel ``1 - ‖t/R‖²``. For one number R is the window's half-width w. For more it is
``w·√((k + 4)/5)``, at which each number keeps its standard deviation of ``w/√5``.
"""

from jaxevop.core.pytree import Numbers

DEVIATIONS = 5**0.5
"""A window's half-width over its standard deviation."""


def pairs(directions: Numbers, uniforms: Numbers, size: int) -> tuple[Numbers, Numbers]:
    """The offsets and the weights of pairs, in NumPy or JAX.

    The gradient is the mean of ``(f(x + w·offset) - f(x - w·offset)) · weight / w``.

    Args:
        directions: Unit vectors.
        uniforms: A number in (0, 1] for each, in a shape that broadcasts with them.
        size: How many numbers move together.
    """
    distances = ((size + 4) / 5) ** 0.5 * uniforms ** (1 / (size + 2))
    return directions * distances, directions * (size / (2 * distances))
