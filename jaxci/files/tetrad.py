"""Read background knowledge in the format of Tetrad."""

import itertools
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxci.errors import DataError, DataWarning, warn
from jaxci.files.cells import as_name
from jaxci.files.decoding import decode
from jaxci.files.formats import read_bytes
from jaxci.knowledge.stated import Edge, Knowledge, tier_precedences
from jaxci.names import as_names, position

# Tetrad's manual also has the spelling "requireddirect".
_HEADING = re.compile(
    r"(addtemporal|forbiddirect|required?direct|forbiddengroup|requiredgroup)[\s,;]*"
    r"|(tierstructure)(\s.*)?",
    re.IGNORECASE,
)
_TIER = re.compile(r"(?P<number>[0-9]{1,9})(?P<marks>[*-]*)([\s,;]+(?P<names>.*))?")
_COMMENT_MARK = re.compile(r"^#|(?<!\S)(//|#(?!\S))")
_SPACE_SEPARATED_NAME = re.compile(r'"([^"]*)"|([^\s,;]+)')
_COMMA_SEPARATED_NAME = re.compile(r'\s*"([^"]*)"|([^,]+)')


def read_knowledge(
    path: str | os.PathLike[str], *, variables: Iterable[Hashable] | None = None
) -> Knowledge:
    """Read a knowledge file of Tetrad.

    Under ``addtemporal``, each line is a tier's number and its variables. A star after the number
    forbids edges within the tier. Under ``forbiddirect`` and ``requiredirect``, each line is a
    cause and an effect.

    Parameters
    ----------
    path
        A local file.
    variables
        The names in the data. They are needed for wildcards, such as ``gene*``. With them, an
        unknown name is refused with its line, and a name such as ``# visits`` is never taken for
        a comment.

    Returns
    -------
    Knowledge
        The tiers, the forbidden edges, and a precedence for each required edge. Pass it to `fit`
        as ``knowledge``.

    Raises
    ------
    DataError
        If a line is not understood, or the knowledge contradicts itself.

    Warns
    -----
    DataWarning
        If the file requires edges. Each becomes a precedence: its weight may still be zero.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "knowledge.txt")
    ...     _ = path.write_text("/knowledge\\naddtemporal\\n1* age dose\\n2 response\\n")
    ...     knowledge = read_knowledge(path)
    >>> knowledge.tiers
    (('age', 'dose'), ('response',))
    >>> knowledge.forbidden
    (('age', 'dose'), ('dose', 'age'))
    """
    labels = None if variables is None else as_names(variables)
    return parse_knowledge(read_text(path), labels)


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a knowledge file's text."""
    content = read_bytes(Path(path).expanduser())
    try:
        return decode(content)
    except DataError as error:  # that message gives advice about tables
        raise DataError("The knowledge file must be plain text, in Tetrad's format.") from error


class _Line(NamedTuple):
    number: int
    text: str

    def error(self, message: str) -> DataError:
        return DataError(
            f"Line {self.number} of the knowledge file ({self.text[:40]!r}): {message}"
        )


@dataclass
class _Tier:
    members: list[Hashable] = field(default_factory=list)
    marks: str = ""  # any * and - after the tier's number


class _NameParser(NamedTuple):
    """Find the variables that a line names. `variables` is None if the data's names are unknown."""

    name_pattern: re.Pattern[str]
    variables: Sequence[Hashable] | None

    def groups(self, line: _Line, text: str) -> list[list[Hashable]]:
        """Return the variables that each word of `text`, a part of the line, stands for."""
        words = (as_name(quoted or bare) for quoted, bare in self.name_pattern.findall(text))
        return [self._matches(word, line) for word in words if word]

    def members(self, line: _Line, text: str) -> list[Hashable]:
        """Return all the variables that `text` names."""
        return [name for group in self.groups(line, text) for name in group]

    def without_comment(self, text: str) -> str:
        """Cut a line at the first # or // that is not part of a name."""
        tier = _TIER.fullmatch(text)
        words = list(self.name_pattern.finditer(text, max(tier.start("names"), 0) if tier else 0))
        for mark in _COMMENT_MARK.finditer(text):
            rest = [word for word in words if word.end() > mark.start()]
            if not (rest and self._is_name(rest, mark)):
                return text[: mark.start()]
        return text

    def _is_name(self, words: list[re.Match[str]], mark: re.Match[str]) -> bool:
        """Return whether the first of the words, which holds the mark, is meant as a name."""
        known = _variables_by_spelling(self.variables or ())
        first, *later = (as_name(word[1] or word[2] or "") for word in words)
        # A comment can follow a name that has a mark in it.
        ends = [end.start() for end in _COMMENT_MARK.finditer(mark.string, mark.end())]
        spellings = [first, *(as_name(mark.string[words[0].start() : end]) for end in ends)]
        if words[0][1] is not None or any(spelling in known for spelling in spellings):
            return True
        if self.name_pattern is _SPACE_SEPARATED_NAME or mark[0] == "//" or mark.start() == 0:
            return False
        before = first.partition("#")[0].strip()
        if self.variables is None:
            return not before or first.endswith("#") or bool(later)
        # If known variables follow, this is a misspelled name. As a comment, it would hide them.
        return not before and any(word in known for word in later)

    def _matches(self, word: str, line: _Line) -> list[Hashable]:
        """Return the variables that a name or a wildcard stands for."""
        if self.variables is None:
            if "*" in word:
                raise line.error(f"The wildcard {word!r} needs the data's names: variables=[...].")
            return [word]
        by_text = _variables_by_spelling(self.variables)
        if word in by_text:
            return [by_text[word]]
        if "*" not in word:
            try:
                position(word, [str(label) for label in self.variables], "column")
            except ValueError as error:
                raise line.error(str(error)) from None
        pattern = _wildcard_pattern(word)
        matches = {label for text, label in by_text.items() if pattern.fullmatch(text)}
        if not matches:
            raise line.error(f"No column matches {word!r}.")
        return [label for label in self.variables if label in matches]


def _variables_by_spelling(variables: Iterable[Hashable]) -> dict[str, Hashable]:
    """Map each spelling to its variable. Tetrad writes the spaces in a name as full stops."""
    by_text = {str(label): label for label in variables}
    return {text.replace(" ", "."): label for text, label in by_text.items()} | by_text


def _wildcard_pattern(word: str) -> re.Pattern[str]:
    return re.compile(".*".join(map(re.escape, re.split(r"\*+", word))))


def mentions(text: str, chosen: Sequence[str]) -> Callable[[str], bool]:
    """Return a function that says whether the knowledge file names a given column.

    This is needed before the data are read, to decide which columns to keep. If the user has
    `chosen` some columns, a wildcard that matches none of them, and no name in the file, counts as
    naming every column that it matches.
    """
    lines, name_pattern = _knowledge_lines(text)
    parser = _NameParser(name_pattern, None)
    words: set[str] = set()
    in_tiers = False
    for line in lines:
        uncommented = parser.without_comment(line.text).strip().rstrip(",;")
        if heading := _HEADING.fullmatch(uncommented):
            in_tiers = (heading[1] or heading[2]).lower() in ("addtemporal", "tierstructure")
            continue
        tier = _TIER.fullmatch(line.text) if in_tiers else None
        start = tier.end("marks") if tier else 0
        for quoted, bare in name_pattern.findall(uncommented[start:]):
            # What follows a # may turn out to be a comment.
            words |= {as_name(quoted or bare), as_name(bare.partition(" # ")[0])}
        words |= {
            as_name(bare) for _, bare in name_pattern.findall(line.text[start:]) if "#" in bare
        }
    kept = _variables_by_spelling([*chosen, *(word for word in words if "*" not in word)])
    patterns = [_wildcard_pattern(word) for word in words if "*" in word and chosen]
    unmatched_patterns = [pattern for pattern in patterns if not any(map(pattern.fullmatch, kept))]

    def is_mentioned(name: str) -> bool:
        return any(
            spelling in words or any(pattern.fullmatch(spelling) for pattern in unmatched_patterns)
            for spelling in _variables_by_spelling([name])
        )

    return is_mentioned


def parse_knowledge(text: str, variables: Sequence[Hashable] | None) -> Knowledge:
    """Return the knowledge that a file's text states."""
    lines, name_pattern = _knowledge_lines(text)
    parser = _NameParser(name_pattern, variables)
    uncommented = (
        _Line(number, parser.without_comment(text).strip().rstrip(",;")) for number, text in lines
    )
    lines = [line for line in uncommented if line.text]
    if not lines and "/knowledge" not in text.lower():
        raise DataError("The knowledge file is empty.")
    sections = _sections(lines)
    _require_consistent(sections, parser)
    main_tiers: list[_Line] = []
    before: list[Edge] = []
    forbidden: list[Edge] = []
    required: list[Edge] = []
    for heading, section in sections:
        edges = forbidden if heading.startswith("forbid") else required
        if heading == "addtemporal":
            main_tiers += section
        elif heading == "tierstructure":  # further tiers, which apply as well as the main ones
            tiers = _tiers(section, parser)
            before += tier_precedences([tier.members for tier in tiers])
            forbidden += _forbidden_by_marks(tiers)
        elif heading.endswith("direct"):
            edges += _listed_edges(section, parser)
        else:
            edges += _group_edges(section, parser)
    tiers = _tiers(main_tiers, parser)
    forbidden += _forbidden_by_marks(tiers)

    # As in Tetrad, a required edge is an exception to what is forbidden.
    exceptions = dict.fromkeys(required)
    try:
        knowledge = Knowledge(
            tiers=[tier.members for tier in tiers],
            before=list(dict.fromkeys(before + required)),
            forbidden=[edge for edge in dict.fromkeys(forbidden) if edge not in exceptions],
        )
    except ValueError as error:
        raise DataError(f"The knowledge file contradicts itself. {error}") from None
    if required:
        cause, effect = required[0]
        warn(
            f"Each required edge of the knowledge file, such as {cause!r} → {effect!r}, became a "
            "precedence: the cause comes before the effect, but the edge's weight may be zero.",
            DataWarning,
        )
    return knowledge


def _knowledge_lines(text: str) -> tuple[list[_Line], re.Pattern[str]]:
    """Return the lines after ``/knowledge``, and the pattern of a name."""
    lines = [_Line(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    # The line "/knowledge" is optional, and a covariance matrix can stand above it.
    for k, line in enumerate(lines):
        if line.text.lower().startswith("/knowledge"):
            has_commas = "comma" in _COMMENT_MARK.split(line.text)[0].lower()
            return lines[k + 1 :], _COMMA_SEPARATED_NAME if has_commas else _SPACE_SEPARATED_NAME
    return lines, _SPACE_SEPARATED_NAME


def _sections(lines: list[_Line]) -> list[tuple[str, list[_Line]]]:
    """Return each heading, in lower case, with the lines under it."""
    sections: list[tuple[str, list[_Line]]] = []
    for line in lines:
        if heading := _HEADING.fullmatch(line.text):
            sections.append(((heading[1] or heading[2]).lower(), []))
        elif sections:
            sections[-1][1].append(line)
        else:
            raise line.error(
                "Tetrad's format starts with /knowledge, and then addtemporal, forbiddirect or "
                "requiredirect on a line of its own."
            )
    return sections


def _require_consistent(sections: list[tuple[str, list[_Line]]], parser: _NameParser) -> None:
    """Refuse an edge that is both forbidden and required by name, without a wildcard."""
    first_is_forbidden: dict[Edge, bool] = {}
    for heading, lines in sections:
        if not heading.endswith("direct"):
            continue
        is_forbidden = heading == "forbiddirect"
        by_name = [line for line in lines if "*" not in line.text]
        for cause, effect in _listed_edges(by_name, parser):
            if first_is_forbidden.setdefault((cause, effect), is_forbidden) != is_forbidden:
                raise DataError(
                    f"The knowledge file both forbids and requires {cause!r} → {effect!r}."
                )


def _tiers(lines: list[_Line], parser: _NameParser) -> list[_Tier]:
    """Return the tiers that have members, in the order of their numbers."""
    by_number: dict[int, _Tier] = {}
    for line in lines:
        parts = _TIER.fullmatch(line.text)
        if parts is None:
            raise line.error(
                "Expected a tier, such as '1 age sex', or a heading, such as forbiddirect."
            )
        tier = by_number.setdefault(int(parts["number"]), _Tier())
        tier.marks += parts["marks"]
        tier.members = list(
            dict.fromkeys(tier.members + parser.members(line, parts["names"] or ""))
        )
    return [by_number[number] for number in sorted(by_number) if by_number[number].members]


def _forbidden_by_marks(tiers: list[_Tier]) -> Iterator[Edge]:
    """Yield the edges that a ``*`` or a ``-`` after a tier's number forbids."""
    for k, tier in enumerate(tiers):
        if "*" in tier.marks:
            yield from _all_edges(tier.members, tier.members)
        if "-" in tier.marks:  # the tier can act directly on the next one alone
            for later in tiers[k + 2 :]:
                yield from _all_edges(tier.members, later.members)


def _listed_edges(lines: list[_Line], parser: _NameParser) -> Iterator[Edge]:
    for line in lines:
        groups = parser.groups(line, line.text)
        edges = _all_edges(*groups) if len(groups) == 2 else []
        if not edges:
            raise line.error(
                "Expected a cause and a different effect, or a heading, such as requiredirect. "
                "Put a name with spaces in double quotes."
            )
        yield from edges


def _group_edges(lines: list[_Line], parser: _NameParser) -> Iterator[Edge]:
    if len(lines) % 2:
        raise lines[-1].error("A group is a line of causes and then a line of effects.")
    for causes, effects in zip(lines[::2], lines[1::2], strict=True):
        yield from _all_edges(
            parser.members(causes, causes.text), parser.members(effects, effects.text)
        )


def _all_edges(causes: list[Hashable], effects: list[Hashable]) -> list[Edge]:
    """Return an edge from each cause to each effect other than itself."""
    return [edge for edge in itertools.product(causes, effects) if edge[0] != edge[1]]
