"""Run the command, and turn an error or an interruption into one line and an exit status."""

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
_EXPECTED_ERRORS = (ValueError, ImportError, errors.SearchLimitError, errors.ConvergenceError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parse(argv)
    try:
        # These load JAX and pandas, which --help and a usage error should not have to wait for.
        from jaxci.cli.cache import cached_programs
        from jaxci.cli.run import run

        with nullcontext() if options.no_cache else cached_programs(), warnings.catch_warnings():
            for category in _OUR_WARNINGS:
                warnings.simplefilter("default", category)
            warnings.showwarning = _show_warning
            _write(run(options), options.format)
    except BrokenPipeError:
        # A program such as `head` has closed the pipe. Redirect the output, or Python would report
        # another error when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _report("interrupted")
        return 130
    except OSError as error:
        _report(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}"
        )
        return 1
    except MemoryError:
        _report("error: Out of memory. Choose fewer variables with --columns.")
        return 1
    except _EXPECTED_ERRORS as error:
        _report(f"error: {error}")
        return 1
    return 0


def _write(output: str, format: str) -> None:
    """Write text in characters that the terminal can show. CSV and JSON are always UTF-8."""
    if format == "text":
        output = printable(output) + "\n"
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(output, end="", flush=True)


def _report(message: str) -> None:
    """Write one line to standard error, with any Python arguments spelled as flags."""
    print(printable(f"jaxci: {as_flags(message)}"), file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *where: object, **details: object) -> None:
    _report(f"warning: {message}")
