"""Find installed fonts for the characters that matplotlib's default font lacks, such as Chinese.

matplotlib falls back from one font to the next, but only among the families that a text lists. It
cannot search for a font that has a given character, so this module does the search.
"""

from collections.abc import Iterator

from matplotlib import font_manager, ft2font
from matplotlib.text import Text

from jaxci.errors import warn

# From version 3.11, matplotlib includes this font, which draws any character as a labelled box. If
# a text lists it explicitly, matplotlib does not warn about each missing character.
_PLACEHOLDER_FONT = "Last Resort High-Efficiency"
_REGULAR_WEIGHT = 400


def add_fallbacks(texts: list[Text]) -> None:
    """Add fallback fonts to the texts that need them, and warn if no installed font will do."""
    missing_by_text = {text: chars for text in texts if (chars := _missing_characters(text))}
    if not missing_by_text:
        return
    missing = set().union(*missing_by_text.values())
    families = []
    for entry in _candidate_fonts(missing):
        if supported := _supported_characters(entry.fname, missing):
            _register(entry)
            families.append(entry.name)
            missing -= supported
    if missing:
        warn(
            f"No installed font has characters such as {min(missing)!r}, so the plot shows boxes "
            "for them. Install one that does. For Chinese, Japanese and Korean, Noto Sans CJK is "
            "free; on Debian and Ubuntu, run: apt install fonts-noto-cjk",
            UserWarning,
        )
        if _PLACEHOLDER_FONT in font_manager.get_font_names():
            families.append(_PLACEHOLDER_FONT)
    for text in missing_by_text:
        text.set_fontfamily([*text.get_fontfamily(), *families])


def _missing_characters(text: Text) -> set[str]:
    """Return the characters of a text that none of its fonts has."""
    chars = {char for char in text.get_text() if not char.isascii()}
    for family in text.get_fontfamily():
        if chars:
            properties = text.get_fontproperties().copy()
            properties.set_family(family)
            chars -= _supported_characters(font_manager.findfont(properties), chars)
    return chars


def _supported_characters(file: str, chars: set[str]) -> set[str]:
    """Return those of the characters that a font file has."""
    font = _open_font(file)
    return {char for char in chars if font is not None and font.get_char_index(ord(char))}


def _open_font(file: str) -> ft2font.FT2Font | None:
    try:
        return ft2font.FT2Font(file)
    except (OSError, RuntimeError):  # removed since matplotlib listed it, or damaged
        return None


def _candidate_fonts(chars: set[str]) -> list[font_manager.FontEntry]:
    """Return one font with all the characters, or else all that have some, with the most first."""
    partial_fonts = []
    for entry in _installed_fonts():
        count = len(_supported_characters(entry.fname, chars))
        if count == len(chars):
            return [entry]
        if count:
            partial_fonts.append((count, entry))
    return [entry for _, entry in sorted(partial_fonts, key=lambda pair: -pair[0])]


def _installed_fonts() -> Iterator[font_manager.FontEntry]:
    """Yield the fonts, upright and sans-serif ones first."""
    known = font_manager.fontManager.ttflist
    # Skip the placeholder fonts of matplotlib and macOS, which have a box for every character.
    usable = [entry for entry in known if "lastresort" not in entry.name.replace(" ", "").lower()]
    yield from sorted(usable, key=_preference)
    # matplotlib caches its list of fonts, so it misses a font that was installed after our warning.
    files = set(font_manager.findSystemFonts()) - {entry.fname for entry in known}
    fonts = [font for font in map(_open_font, files) if font is not None and font.scalable]
    yield from sorted(map(font_manager.ttfFontProperty, fonts), key=_preference)


def _preference(entry: font_manager.FontEntry) -> tuple[bool, int, bool, str]:
    weight = entry.weight if isinstance(entry.weight, int) else _REGULAR_WEIGHT
    slanted = entry.style != "normal"
    return slanted, abs(weight - _REGULAR_WEIGHT), "Sans" not in entry.name, entry.name


def _register(entry: font_manager.FontEntry) -> None:
    """Let matplotlib find a font by its name. This does not change the fonts of other plots."""
    if entry not in font_manager.fontManager.ttflist:
        font_manager.fontManager.addfont(entry.fname)
