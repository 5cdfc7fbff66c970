"""Write to the terminal, in the command's terms and in characters that it has."""

import io
import re
import sys
from collections.abc import Callable

from jaxci.text import printable

# The library's messages give their remedies in Python. These are applied in turn.
_AS_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"(?<![Tt]he )\bmethod ('\w+'((, | or )'\w+')*)": lambda m: "--method " + m[1].replace("'", ""),
    r"the method jaxci\.Robust\(math\.inf\)": "--method robust --variance-ratio inf",
    r" in jaxci\.Knowledge\b": "",
    r'\bmissing="drop"': "--missing drop",
    r"astype\('category'\) or read_table's categorical=\[\.\.\.\]": "--categorical",
    r"\bna_values=\[\]": "--na-values ''",
    r"\b(na_values|numeric|cluster)=(?:\[\.\.\.\]|\.\.\.)": lambda m: "--" + m[1].replace("_", "-"),
    r"\b(alpha|columns|decimal|header|sheet)=(?:\[(\.\.\.)\])?": r"--\1 \2",
    r"\bvariance_ratio=": "--variance-ratio ",
    r"\bvariance_ratio\b": "--variance-ratio",
    r"^error: n must": "error: --n must",
    r"\bmath\.inf\b": "inf",
    r"\bmodel\.(sensitivity|adjustments|confounding)\(\)": r"--\1",
    r"\bmodel\.influence\(\)": "model.influence() in Python",
    r"\bjaxci\.Knowledge\b": "--tier, --before",
    r"\b([Gg]ive tiers)\b(?! or other)": r"\1 (--tier)",
    r"\bas (a covariate|covariates)\b": r"as \1 (--covariate)",
    r"\bto read_knowledge\b": "to --knowledge",
    r"\buse jaxci\.fit_covariance\b": "give --n",
    r" For a table of observations, use jaxci\.read_table\.": " Leave out --n for a table.",
    r"\b(max_work|max_memory)\b(?!=)": r"\1 (in Python)",
}


def as_flags(message: str) -> str:
    """Return a message of the library with its Python spelled as the command's flags."""
    for python, flag in _AS_FLAGS.items():
        message = re.sub(python, flag, message)
    return message


def tell(message: str) -> None:
    """Write one line to standard error."""
    print(printable(f"jaxci: {as_flags(message)}"), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write text for a person to standard output."""
    print(printable(text), flush=True)


def emit(document: str) -> None:
    """Write CSV or JSON to standard output, in UTF-8 whatever the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(document, end="", flush=True)
