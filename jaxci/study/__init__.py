"""Simulation studies of the coverage and width of confidence regions.

Start with `run` in runner.py, which applies several methods to many simulated data sets, and
`summarize`, which reduces its results. plan.py checks and expands the arguments of `run`, and
generator.py draws the data with `simulate`. rivals.py has the usual intervals after causal
discovery, for comparison, and learners.py has the algorithms that learn their graphs.
"""

from jaxci.study.generator import simulate
from jaxci.study.rivals import bootstrap_region, naive_region
from jaxci.study.runner import run, summarize

__all__ = ["bootstrap_region", "naive_region", "run", "simulate", "summarize"]
