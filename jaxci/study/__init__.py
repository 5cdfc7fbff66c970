"""Simulation studies: a generator, the rival methods, and a runner."""

from jaxci.study.generator import simulate
from jaxci.study.rivals import bootstrap_region, naive_region
from jaxci.study.runner import run, summarize

__all__ = ["bootstrap_region", "naive_region", "run", "simulate", "summarize"]
