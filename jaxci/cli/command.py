"""Run the command, and turn whatever stops it into one line and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext

from jaxci import errors
from jaxci.cli.arguments import as_flags, parse
from jaxci.text import printable

_OUR_WARNINGS = (errors.AssumptionWarning, errors.DataWarning, errors.SearchLimitWarning)
_REFUSALS = (ValueError, ImportError, errors.SearchLimitError, errors.ConvergenceError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parse(argv)
    try:
        # Only now, so that --help and a usage error need not wait for JAX and pandas.
        from jaxci.cli.cache import cached_programs
        from jaxci.cli.run import run

        with nullcontext() if options.no_cache else cached_programs(), warnings.catch_warnings():
            for category in _OUR_WARNINGS:
                warnings.simplefilter("default", category)
            warnings.showwarning = _show_warning
            _write(run(options), options.format)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _tell("interrupted")
        return 130
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except MemoryError:
        _tell("error: Out of memory. Choose fewer variables with --columns.")
        return 1
    except _REFUSALS as error:
        _tell(f"error: {error}")
        return 1
    return 0


def _write(output: str, format: str) -> None:
    """Write text in characters that the terminal has, and CSV or JSON in UTF-8 whatever it has."""
    if format == "text":
        output = printable(output) + "\n"
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(output, end="", flush=True)


def _tell(message: str) -> None:
    """Write one line to standard error."""
    print(printable(f"jaxci: {as_flags(message)}"), file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *where: object, **details: object) -> None:
    _tell(f"warning: {message}")
