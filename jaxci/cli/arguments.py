"""The command's flags: their definitions, their conflicts, and their names in Python.

This module imports nothing that is slow to load, so that --help and usage errors appear at once.
"""

import argparse
import csv
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from jaxci._version import __version__

# The names are repeated here, because importing the methods would load JAX. A test compares them.
METHOD_NAMES = ("lrt", "slrt", "two_stage", "partial", "robust", "non_gaussian")
TWO_STAGE_METHODS = ("two_stage", "robust", "non_gaussian")
_SANDWICH_METHODS = ("robust", "non_gaussian")
_COLUMN_FLAGS = ("--categorical", "--numeric", "--na-values")
_EXPERIMENT_FLAGS = ("--condition", "--intervened")
_DESIGN_FLAGS = ("--cluster", "--sample-weight")
# With these the data cannot test the order, so they need --variance-ratio inf.
_INFINITE_RATIO_FLAGS = ("--curved", "--imputation")

_DESCRIPTION = """Confidence regions for total causal effects when the causal graph is unknown.
The model is linear, without hidden confounders. The default method also assumes
Gaussian errors of equal variance. For columns in different units, use
--method robust --variance-ratio inf, and say what you know with --tier."""
_EXAMPLES = """examples:
  jaxci --example sachs --covariate PKA
  jaxci trial.csv --cause dose --effect response --plot region.png
  jaxci trial.csv --cause dose --effect response --sensitivity
  jaxci trial.dta --method robust --variance-ratio inf --tier age,dose --tier response
  jaxci survey.dta --method robust --variance-ratio inf --tier age --tier A,M --tier B \\
      --cause A --effect B --cluster school --sample-weight w --adjustments --confounding
  jaxci assay.csv --method robust --variance-ratio inf --condition reagent \\
      --intervened control= --intervened U0126=Mek --cause Mek --effect Erk
  jaxci quarters.csv --method robust --variance-ratio inf --lags 4 \\
      --cause rate --effect unemployment --horizons 12 --plot response.png
  jaxci trial.xlsx --columns dose level response --missing drop --format csv"""

# The library's messages suggest remedies in Python. These substitutions, applied in this order,
# turn them into the command's flags.
_AS_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"\b(curved|imputation)=\[?('[^']*'(?:, '[^']*')*)\]? to the method": lambda m: (
        " ".join(f"--{m[1]} {name}" for name in m[2].split(", ")) + " with the method"
    ),
    r"\bimputation=\.\.\. to the method": "--imputation with the method",
    r"(?<![Tt]he )\bmethod ('\w+'((, | or )'\w+')*)": lambda m: "--method " + m[1].replace("'", ""),
    r"[Tt]he method jaxci\.Robust\(math\.inf\)": "--method robust --variance-ratio inf",
    r" in jaxci\.Knowledge\b": "",
    r'\bmissing="drop"': "--missing drop",
    r"astype\('category'\) or read_table's categorical=\[\.\.\.\]": "--categorical",
    r"\bna_values=\[\]": "--na-values ''",
    r"\b(na_values|numeric|cluster|lags)=(?:\[\.\.\.\]|\.\.\.)": lambda m: (
        "--" + m[1].replace("_", "-")
    ),
    r"\b(alpha|columns|decimal|header|lags|sheet)=(?:\[(\.\.\.)\])?": r"--\1 \2",
    r"\bvariance_ratio=": "--variance-ratio ",
    r"\bvariance_ratio\b": "--variance-ratio",
    r"\b(in|which) intervened\b": r"\1 --intervened",
    r"\bcondition( does not work| out)\b": r"--condition\1",
    r"\ban empty list of targets\b": "no targets, as in --intervened LEVEL=",
    r"\blags does not work with (\w+)": r"--lags does not work with --\1",
    r"\bleave the dates out\b": "leave the dates out with --columns",
    r"\bLeave loss out\b": "Leave --loss out",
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


class Options(argparse.Namespace):
    """The parsed flags, under the names that `_parser` gives them. Column names are strings."""

    changed: dict[str, bool]  # whether each option differs from its default

    def given(self, *flags: str) -> list[str]:
        """Return those of the flags that were given."""
        return [flag for flag in flags if self.changed[flag[2:].replace("-", "_")]]

    @property
    def needing_rows(self) -> list[str]:
        """The given flags that need the rows, and so cannot be used with a covariance matrix."""
        method = [f"--method {self.method}"] * (self.method in ("slrt", "non_gaussian"))
        flags = *_COLUMN_FLAGS, *_DESIGN_FLAGS, *_EXPERIMENT_FLAGS, *_INFINITE_RATIO_FLAGS, "--loss"
        return method + self.given(*flags, "--lags")

    @property
    def labelling(self) -> list[str]:
        """The columns that label the rows' clusters and conditions."""
        return [*self.cluster, *filter(None, [self.condition])]

    @property
    def design(self) -> list[str]:
        """The columns of the clusters, the conditions, the sampling weights and the imputations."""
        return [*self.labelling, *filter(None, [self.sample_weight, self.imputation])]

    @property
    def groupings(self) -> list[str]:
        """The columns that are not variables, and so can hold text, categories or dates."""
        return list(
            dict.fromkeys([*self.covariates, *self.labelling, *filter(None, [self.imputation])])
        )

    @property
    def takes_categories(self) -> bool:
        """Whether a variable can have more than two levels."""
        return bool(self.variance_ratio == float("inf"))

    @property
    def named(self) -> list[str]:
        """The columns that any flag names, each once."""
        groups = [
            self.columns or [],
            self.cause,
            self.effect,
            self.curved,
            self.through,
            self.groupings,
            self.design,
            *self.tiers,
            *self.before,
            *self.forbid,
            *(targets for _, targets in self.intervened),
            *(pair for pair, _ in self.bound),
            self.categorical,
            self.numeric,
        ]
        return list(dict.fromkeys(name for group in groups for name in group))


def parse(argv: Sequence[str] | None) -> Options:
    """Return the options, or exit with the help, the version or a usage error."""
    parser = _parser()
    arguments = _attach_values(sys.argv[1:] if argv is None else argv)
    options = parser.parse_args(arguments, Options())
    options.changed = {
        key: value != parser.get_default(key) for key, value in vars(options).items()
    }
    if options.columns is not None and len(options.columns) == 1:
        options.columns = [name.strip() for name in options.columns[0].split(",")]
    for conflict in _conflicts(options):
        parser.error(conflict)
    return options


def as_flags(message: str) -> str:
    """Return a message of the library with its Python spelled as the command's flags."""
    for python, flag in _AS_FLAGS.items():
        message = re.sub(python, flag, message)
    return message


def _attach_values(argv: Sequence[str]) -> list[str]:
    """Join two flags to values such as -99,-98 and -1=x, which argparse would take for flags."""
    joined: list[str] = []
    for argument in argv:
        follows_flag = joined[-1:] in (["--na-values"], ["--intervened"])
        if follows_flag and not re.match(r"--[a-z]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


class _StoreOnce(argparse.Action):
    """Store a flag's value, and refuse a second one that would replace it."""

    _given = False

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        options: argparse.Namespace,
        value: object,
        flag: str | None = None,
    ) -> None:
        if self._given and value != getattr(options, self.dest):
            parser.error(f"{flag} takes one value, and is given twice")
        self._given = True
        setattr(options, self.dest, value)


class _Parser(argparse.ArgumentParser):
    """Reports a usage error in one line."""

    def error(self, message: str) -> NoReturn:
        if re.fullmatch(r"unrecognized arguments: [^-].*", message):
            message += (
                ". Join the names of a tier with commas, and repeat --covariate for each name"
            )
        self.exit(2, f"jaxci: error: {message} (see jaxci --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxci",
        usage="jaxci (FILE | --example sachs) [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.register("action", None, _StoreOnce)
    parser.add_argument("--version", action="version", version=f"jaxci {__version__}")

    add = parser.add_argument_group("data").add_argument
    formats = "a table (text, .xlsx, Parquet, Stata or SPSS) or a covariance matrix"
    add("file", nargs="?", type=Path, metavar="FILE", help=formats)
    add("--example", choices=["sachs"], help="use data that come with jaxci")
    add("--n", metavar="N", type=int, help="the number of rows behind a covariance matrix")
    chosen = "use only these columns, and any that other flags name"
    add("--columns", metavar="NAME", nargs="+", action="extend", help=chosen)
    upstream = "a column, of numbers or categories, upstream of all the others; can be repeated"
    add(
        "--covariate", dest="covariates", metavar="NAME", action="append", default=[], help=upstream
    )
    codes = "read a column as categories, such as codes for groups; can be repeated"
    add("--categorical", metavar="NAME", action="append", default=[], help=codes)
    quantity = "read a column as numbers, although it has value labels; can be repeated"
    add("--numeric", metavar="NAME", action="append", default=[], help=quantity)
    marks = "the values that mean missing, besides an empty cell; '' for none"
    add("--na-values", metavar="A,B,...", type=_cells, action="extend", help=marks)
    incomplete = "refuse or drop rows with a missing value (default: raise)"
    add("--missing", choices=["raise", "drop"], default="raise", help=incomplete)
    groups = "the column that labels groups of dependent rows; twice for two-way clusters"
    add("--cluster", metavar="NAME", action="append", default=[], help=groups)
    add("--sample-weight", metavar="NAME", help="the column of sampling weights")
    spline = "adjust for this column by a spline; can be repeated"
    add("--curved", metavar="NAME", action="append", default=[], help=spline)
    add("--imputation", metavar="NAME", help="the column that numbers stacked imputations")

    add = parser.add_argument_group("experiments").add_argument
    add("--condition", metavar="NAME", help="the column that names each row's condition")
    acts_on = "a level of it and the variables that it acts on, or LEVEL= for the control rows; "
    acts_on += "repeat it for every level"
    add("--intervened", metavar="LEVEL=A,B", type=_level, action="append", default=[], help=acts_on)

    add = parser.add_argument_group("time series").add_argument
    past = "adjust for this many earlier periods of each variable; a column of dates is checked"
    add("--lags", metavar="P", type=int, help=past)
    later = "for one pair, give the impulse response at horizons 0 to H, or at a list such as 0,4,8"
    add("--horizons", metavar="H", type=_horizons, help=later)

    add = parser.add_argument_group("analysis").add_argument
    causes = "only the effects of this column, or of a level as in arm=B; can be repeated"
    add("--cause", metavar="NAME", action="append", default=[], help=causes)
    effects = "only the effects on this column; can be repeated"
    add("--effect", metavar="NAME", action="append", default=[], help=effects)
    add("--method", choices=METHOD_NAMES, default="lrt", help="how to test (default: lrt)")
    ratio = (
        "for robust: a bound on the largest error variance over the smallest, or inf (default: 1)"
    )
    add("--variance-ratio", metavar="R", type=float, help=ratio)
    loss = "for robust and non_gaussian: fit by this loss, in place of least squares"
    add("--loss", choices=["huber"], help=loss)
    add("--alpha", type=float, default=0.05, help="1 minus the confidence level (default: 0.05)")
    add("--simultaneous", action="store_true", help="give simultaneous confidence regions")

    add = parser.add_argument_group("for one pair, with --cause and --effect").add_argument
    add("--adjustments", action="store_true", help="show each adjustment set's regression")
    add("--confounding", action="store_true", help="show the sensitivity to hidden confounders")
    add("--sensitivity", action="store_true", help="show the region at each variance ratio")
    add("--direct", action="store_true", help="give the direct effect, in place of the total one")
    mediated = "give the effect along the paths through any of these mediators"
    add("--through", metavar="A,B,...", type=_name_list, action="extend", default=[], help=mediated)

    add = parser.add_argument_group("knowledge; the first four can be repeated").add_argument
    tier = "variables that come before those of later tiers; earliest first"
    add("--tier", dest="tiers", metavar="A,B,...", type=_name_list, action="append", help=tier)
    add("--before", metavar="A,B", type=_pair, action="append", help="A comes before B")
    add("--forbid", metavar="A,B", type=_pair, action="append", help="A has no direct effect on B")
    bound = "the direct effect of A on B lies from LOW to HIGH, which can be -inf and inf"
    add("--bound", metavar="A,B,LOW,HIGH", type=_bound, action="append", default=[], help=bound)
    add("--knowledge", metavar="FILE", type=Path, help="a knowledge file of Tetrad")
    parser.set_defaults(tiers=[], before=[], forbid=[])

    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["text", "csv", "json"], default="text", help="(default: text)")
    add("--plot", metavar="OUT", type=Path, help="also save a plot as .png, .pdf or .svg")
    add("--no-cache", action="store_true", help="neither read nor keep compiled programs")

    add = parser.add_argument_group("when a file is ambiguous").add_argument
    add("--header", metavar="ROW", type=int, help="the row of the names, from 1; 0 for none")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    return parser


def _cells(text: str) -> list[str]:
    """Split at commas as CSV does, so that a name in double quotes can hold one."""
    cells = next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _name_list(text: str) -> list[str]:
    names = _cells(text)
    if not names or not all(names):
        raise argparse.ArgumentTypeError(f"expected names with commas between them; got {text!r}")
    return names


def _pair(text: str) -> list[str]:
    names = _name_list(text)
    if len(names) != 2 or names[0] == names[1]:
        raise argparse.ArgumentTypeError(f"expected two different names, as in A,B; got {text!r}")
    return names


def _bound(text: str) -> tuple[list[str], tuple[float, float]]:
    cells = _name_list(text)
    try:
        low, high = map(float, cells[2:])
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected two names and two numbers, as in A,B,0,inf; got {text!r}"
        ) from None
    return cells[:2], (low, high)


def _horizons(text: str) -> int | list[int]:
    cells = [cell for cell in _cells(text) if cell]
    if not cells or not all(cell.isdecimal() for cell in cells):
        raise argparse.ArgumentTypeError(
            f"expected the last horizon, as in 12, or a list, as in 0,4,8; got {text!r}"
        )
    return list(map(int, cells)) if "," in text else int(text)


def _level(text: str) -> tuple[str, list[str]]:
    """Split at the last equals sign, since a level can be named like dose=5."""
    level, _, targets = text.rpartition("=")
    if not level.strip():
        raise argparse.ArgumentTypeError(
            f"expected a level and its targets, as in drug=A,B, or control= for none; got {text!r}"
        )
    return level.strip(), _name_list(targets) if targets.strip() else []


def _conflicts(options: Options) -> Iterator[str]:
    """Yield a message for each combination of flags that is invalid, whatever the file holds."""
    if options.file is None and options.example is None:
        yield f"give a FILE{', before --columns,' * bool(options.columns)} or --example"
    if options.example and options.file is not None:
        yield "--example takes no FILE"
    for flag in options.given("--n", "--header", "--decimal", "--sheet", *_COLUMN_FLAGS):
        if options.example:
            yield f"--example takes no {flag}"

    dropping = ["--missing drop"] * (options.missing == "drop")
    for flag in options.needing_rows + dropping + options.given("--header"):
        if options.n is not None:
            yield f"--n is for a covariance matrix, and {flag} is for a table of rows"

    if len(options.tiers) == 1:
        yield "one --tier orders nothing: repeat it for each tier, earliest first"
    has_order = options.tiers or options.before or options.knowledge
    if options.method == "partial" and (has_order or options.forbid or options.bound):
        yield "--method partial takes no knowledge: no --tier, --before, --forbid, --bound or file"

    if options.variance_ratio is not None and options.method != "robust":
        yield "--variance-ratio needs --method robust"
    if options.horizons is not None and not options.lags:
        yield "--horizons is for a time series, so it needs --lags"
    for flag in options.given(*_DESIGN_FLAGS, "--loss"):
        if options.method not in _SANDWICH_METHODS:
            for_units = ", and for columns in different units --variance-ratio inf"
            yield f"{flag} needs --method robust{for_units}; or --method non_gaussian"
    for flag in options.given(*_EXPERIMENT_FLAGS, "--horizons"):
        if options.method not in TWO_STAGE_METHODS:
            yield f"{flag} needs --method two_stage, robust or non_gaussian"
    if len(options.given(*_EXPERIMENT_FLAGS)) == 1:
        yield "--condition names a column, and --intervened gives each of its levels: give both"
    levels = [level for level, _ in options.intervened]
    if repeated := [level for level in levels if levels.count(level) > 1]:
        yield f"--intervened gives {repeated[0]!r} twice: join its targets with commas"
    if len(set(options.cluster)) > 2:
        yield "--cluster can be given twice at most"
    two_ways = ["a second --cluster"] * (len(set(options.cluster)) == 2)
    for flag in options.given(*_INFINITE_RATIO_FLAGS) + two_ways:
        if not options.takes_categories:
            yield f"{flag} needs --method robust --variance-ratio inf"
    reports = options.given("--adjustments", "--confounding", "--sensitivity", "--horizons")
    targets = options.given("--direct", "--through")
    if options.adjustments and options.method not in TWO_STAGE_METHODS:
        yield "--adjustments needs --method two_stage, robust or non_gaussian"
    if targets and options.method == "partial":
        yield f"{targets[0]} needs a model of the whole graph, which --method partial lacks"
    for flag in reports + targets:
        if len(set(options.cause)) != 1 or len(set(options.effect)) != 1:
            yield f"{flag} is for one pair: give --cause and --effect, once each"
        if options.simultaneous and flag != "--horizons":
            yield f"{flag} is for one pair, and --simultaneous is for several"
    if len(targets) > 1:
        yield "--direct and --through are different effects: give one at a time"
    if targets and reports:
        yield f"{reports[0]} is for the total effect, not for {targets[0]}"
