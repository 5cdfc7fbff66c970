"""Look variables up by their labels, and recognise labels that suggest an identifier or a time."""

import difflib
import functools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from jaxci.errors import DataError
from jaxci.text import with_commas

# These patterns are matched against a label's words, in lower case and joined by single spaces.
_UNIT = (
    "(subject|subj|participant|patient|person|respondent|individual|student|user|customer|"
    "household|case|record|row|obs|observation|sample|serial|unit|study|specimen|animal|mouse|rat)"
)
_IDENTIFIER = re.compile(
    r"(.* )?(id|uid|uuid|identifier)( ?\d+)?|id .*"
    rf"|{_UNIT} ?(id|no|nr|num|number|code|key|index|names?|labels?)"
    r"|subject|subj|participant|patient|person|respondent|case|record|row|obs|observation|serial"
    r"|sample|specimen|individual|animal|mouse|rat"
    r"|index|idx|no|nr|pid|sid|eid|hhid|idno|idnum|idcode|seqn|u?subjid|unnamed \d+|level 0"
    r"|index level \d+|编号|序号|番号"
)
_TIME = re.compile(
    r"t|time|timestamp|date|datetime|year|quarter|month|week|day|period|wave|visit|step|trial"
    r"|time (index|step|point|stamp|s|ms)"
)
# The columns that number stacked imputations and their rows, in mice, Stata, SPSS and SAS.
IMPUTATION_NAMES = (".imp", "x.imp", "_mi_m", "_mj", "imputation_", "_imputation_")
ROW_IN_IMPUTATION_NAMES = (".id", "x.id", "_mi_id", "_mi")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")


def position(name: Hashable, labels: Sequence[Hashable], kind: str = "variable") -> int:
    """Return the index of `name` in `labels`, or raise an error that suggests the nearest name."""
    # A dict compares only labels with the same hash. `labels.index` would compare a NumPy number
    # with a label that is a tuple, which broadcasts and gives an array.
    places = {label: place for place, label in enumerate(labels)}
    if isinstance(name, Hashable) and name in places:
        return places[name]
    if getattr(name, "shape", None) == ():  # an index held in an array
        return position(name.item(), labels, kind)  # type: ignore[attr-defined]
    by_text = {str(label).casefold(): label for label in labels}
    nearest = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.5)
    hint = f"Did you mean {by_text[nearest[0]]!r}? " if nearest else ""
    if isinstance(name, str) and "," in name and set(name.casefold().split(",")) <= set(by_text):
        hint = "These are several names: give each by itself. "
    raise ValueError(f"Unknown {kind} {name!r}. {hint}The {kind}s are {listing(labels)}.")


def listing(names: Iterable[Hashable], most: int = 15) -> str:
    """Return the names as text for a message. Those after the first `most` are only counted."""
    return with_commas([repr(name) for name in names], most)


def listing_of_pairs(
    pairs: Sequence[tuple[Hashable, Hashable]], details: Sequence[str] = (), most: int = 20
) -> str:
    """Return text such as "the effect of 'x' on 'y'". Each pair can have a detail after it."""
    texts = [
        f"of {cause!r} on {effect!r} {detail}".rstrip()
        for (cause, effect), detail in zip(pairs, details or [""] * len(pairs), strict=True)
    ]
    return f"the effect{'s' * (len(texts) > 1)} {with_commas(texts, most)}"


def as_names(names: object) -> tuple[Hashable, ...]:
    """Return a tuple of names. A lone name counts as one name, not as its letters."""
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    return tuple(names.tolist() if hasattr(names, "tolist") else names)


def require_distinct(labels: Sequence[Hashable]) -> None:
    """Raise a `DataError` if a column label is repeated."""
    if len(set(labels)) < len(labels):
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        raise DataError(
            f"More than one column is named {listing(repeated)}. Rename or drop the repeats."
        )


@functools.lru_cache(maxsize=1024)
def is_identifier_name(label: Hashable) -> bool:
    """Return whether a label is like ``id``, ``subject``, ``PatientID`` or ``rownames``."""
    # In capitals, NO is nitric oxide.
    return label != "NO" and _IDENTIFIER.fullmatch(_words(label)) is not None


@functools.lru_cache(maxsize=1024)
def is_time_name(label: Hashable) -> bool:
    """Return whether a label is like ``time``, ``year`` or ``wave``."""
    return _TIME.fullmatch(_words(label)) is not None


def _words(label: Hashable) -> str:
    return _WORD_BREAK.sub(" ", str(label)).strip().lower()


Pair = tuple[int, int]  # the indices of a cause and an effect
