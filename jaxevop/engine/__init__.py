"""Run any function of one campaign over chunks, threads, devices and processes."""

from jaxevop.engine.engine import Engine
from jaxevop.engine.runner import Runner

__all__ = ["Engine", "Runner"]
