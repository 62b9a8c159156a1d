"""A batch emulsion polymerisation of styrene: held hot, then cooled, then left adiabatic.

The states are scaled to suit float32: conversion ``x``, particles ``n`` as a multiple of what the
emulsifier can cover, and dead chains ``q`` in the same unit. Each stage has fixed steps and no
events, so the plant is smooth in its inputs.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.problems.builtin import jitted

NOMINAL = {
    "initiator": 3.7e-3,  # mol/L
    "monomer": 2.16,  # mol/L
    "emulsifier": 4.432,  # g/L
    "heat_transfer": 6.4,  # W/K
    "jacket_temperature": 293.0,  # K
    "heat_capacity": 4151.0,  # J/K
    "reaction_heat": 66900.0,  # J/mol, in a volume of 1 L
    "min_weight": 2e6,  # g/mol
}

_R = 8.314
_HOT = 343.0  # K
_EFFICIENCY = 0.5
_RADICALS = 0.5  # in a particle, on average
_MOLAR_MASS = 104.0  # g/mol
_SATURATED, _FINAL = 0.422, 0.6  # conversions at which the droplets vanish and the batch ends
_DECOMPOSITION, _PROPAGATION, _TRANSFER = 140200.0, 29000.0, 85000.0  # J/mol
_KD = 4.5e16 * math.exp(-_DECOMPOSITION / (_R * _HOT))
_KP = 5.7e6 * math.exp(-_PROPAGATION / (_R * _HOT))
_KTR = 1.5e11 * math.exp(-_TRANSFER / (_R * _HOT))


@jitted
def plant(u: Array, p: dict[str, Array]) -> tuple[Array, Array]:
    """The batch time, and the least molecular weight less the one reached."""
    unit = p["emulsifier"] / (1e-16 * 6.022e23)
    initiation = 2 * _EFFICIENCY * _KD * p["initiator"] / unit
    growth = _KP * _RADICALS * unit / p["monomer"]
    transfer = _KTR * _RADICALS
    heating = p["reaction_heat"] * p["monomer"] / p["heat_capacity"]

    def rates(x: Array, n: Array, warmth: Array) -> tuple[Array, Array, Array]:
        """The time derivatives of x, n and q, at ``warmth`` kelvin above the first stage."""
        z = warmth / (_R * _HOT * (_HOT + warmth))
        births = initiation * jnp.exp(_DECOMPOSITION * z) / (1 + n)
        swollen = _monomer(x) * n
        deaths = _RADICALS * births * n + transfer * jnp.exp(_TRANSFER * z) * swollen
        return growth * jnp.exp(_PROPAGATION * z) * swollen, births, deaths

    # Held hot until u[0]: exact.
    n = jnp.sqrt(1 + 2 * initiation * u[0]) - 1
    exposure = _monomer(jnp.zeros_like(n)) * (n**2 / 2 + n**3 / 3) / initiation
    x, q = growth * exposure, _RADICALS * n**2 / 2 + transfer * exposure

    # Cooled until u[1]. With t = u[0] + (u[1] - u[0]) s² the steps are short while it is hot.
    def cooled(s: Array, state: Array) -> Array:
        dx, dn, dq = rates(state[0], state[1], state[3])
        loss = p["heat_transfer"] * (_HOT + state[3] - p["jacket_temperature"]) / p["heat_capacity"]
        return 2 * (u[1] - u[0]) * s * jnp.stack([dx, dn, dq, heating * dx - loss])

    x, n, q, warmth = _integrate(cooled, jnp.stack([x, n, q, jnp.zeros_like(x)]), 0.0, 1.0, 16)

    # Adiabatic: temperature is linear in conversion, so integrate over conversion.
    def adiabatic(conversion: Array, state: Array) -> Array:
        dx, dn, dq = rates(conversion, state[1], warmth + heating * (conversion - x))
        return jnp.stack([jnp.ones_like(dx), dn, dq]) / dx

    kink = jnp.maximum(x, _SATURATED)
    state = _integrate(adiabatic, jnp.stack([u[1], n, q]), x, kink, 4)
    time, _, q = _integrate(adiabatic, state, kink, _FINAL, 4)
    return time, jnp.stack([p["min_weight"] - _MOLAR_MASS * p["monomer"] * _FINAL / (q * unit)])


def _monomer(conversion: Array) -> Array:
    """The monomer's concentration in the particles, in mol/L."""
    x = jnp.maximum(conversion, _SATURATED)
    return (1 - x) * 910 / ((1 - x + x * 910 / 1100) * _MOLAR_MASS)


def _integrate(
    slope: Callable[[Array, Array], Array],
    state: Array,
    start: Array | float,
    stop: Array | float,
    steps: int,
) -> Array:
    """The classical Runge-Kutta method with equal steps."""
    h = (stop - start) / steps

    def step(y: Array, index: Array) -> tuple[Array, None]:
        t = start + index * h
        k1 = slope(t, y)
        k2 = slope(t + h / 2, y + h / 2 * k1)
        k3 = slope(t + h / 2, y + h / 2 * k2)
        k4 = slope(t + h, y + h * k3)
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    return jax.lax.scan(step, state, jnp.arange(steps, dtype=state.dtype))[0]
