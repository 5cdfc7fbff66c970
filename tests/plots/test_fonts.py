"""Names in scripts that matplotlib's own font lacks."""

import io

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

from jaxci.plots import canvas

NAMES = ["剂量", "はんのう"]
FAMILY = "Test Ideographs"


@pytest.fixture
def system_fonts(monkeypatch):
    """Hide the machine's fonts, and return the list of the files that count as installed."""
    manager = font_manager.fontManager
    bundled = [entry for entry in manager.ttflist if matplotlib.get_data_path() in entry.fname]
    monkeypatch.setattr(manager, "ttflist", bundled)
    files = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    return files


@pytest.fixture
def font(tmp_path):
    """A font that draws each character of the names as a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 800))
    pen.lineTo((800, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "triangle"], pen.glyph())
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap(dict.fromkeys(map(ord, "".join(NAMES)), "triangle"))
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": FAMILY, "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "test.ttf")
    return str(tmp_path / "test.ttf")


def drawn_with_names():
    ax = Figure(layout="constrained").subplots()
    canvas.label_rows(ax, NAMES)
    ax.set_title(" → ".join(NAMES))
    ax.text(0, 0, NAMES[1])
    canvas.finish(ax, {NAMES[0]: ax.axvline(0)})
    ax.figure.savefig(io.BytesIO())  # matplotlib would warn here of each character that it lacks
    return ax


@pytest.mark.parametrize("listed", [True, False], ids=["listed by matplotlib", "installed since"])
def test_an_installed_font_is_used(system_fonts, font, listed):
    system_fonts.append(font)
    if listed:
        font_manager.fontManager.addfont(font)
    settings = matplotlib.rcParams.copy()
    assert drawn_with_names().title.get_fontfamily() == ["sans-serif", FAMILY]
    assert matplotlib.rcParams.copy() == settings


def test_without_a_font_one_warning_says_what_to_install(system_fonts):
    with pytest.warns(UserWarning) as caught:
        drawn_with_names()
    assert "Noto Sans CJK" in str(caught[0].message)
    assert len(caught) == 1 or matplotlib.__version_info__ < (3, 11)
