"""The ``jaxci`` command.

Start with command.py, which parses the flags, runs the analysis and reports any error. arguments.py
defines the flags, inputs.py reads the data and the knowledge, and run.py fits the model and formats
the output. cache.py keeps JAX's compiled programs from one run to the next.
"""

from jaxci.cli.command import main

__all__ = ["main"]
