"""Names in any script, in plots whose default font covers only some."""

import functools
import io
import warnings
from pathlib import Path

import matplotlib
from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

_DEFAULT = "DejaVu Sans"


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # a font that has gone, or that FreeType cannot read
        return frozenset()


def _foreign(text: str) -> set[str]:
    known = _characters(font_manager.findfont(_DEFAULT))
    return {character for character in text if ord(character) not in known and character != "\n"}


@functools.cache
def _family_with(character: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    usable = (font for font in fonts if not Path(font.fname).name.startswith("LastResort") and "Color" not in font.name)
    return next((font.name for font in usable if ord(character) in _characters(font.fname)), None)


def _texts(figure: Figure) -> list[Text]:
    """Those that can hold users' words. Looking for all would build every tick."""
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    return texts + [text for axes in figure.axes for text in (axes.title, axes.xaxis.label, axes.yaxis.label)]


def needs_other_fonts(figure: Figure) -> bool:
    return any(_foreign(text.get_text()) for text in _texts(figure))


def as_svg(figure: Figure) -> bytes:
    """With its text as text."""
    file = io.BytesIO()
    _use_other_fonts(figure)
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(action="ignore"):
        figure.savefig(file, format="svg", metadata={"Date": None})
    return file.getvalue()


def _use_other_fonts(figure: Figure) -> None:
    for text in _texts(figure):
        if foreign := _foreign(text.get_text()):
            text.set_fontfamily([_DEFAULT, *sorted(set(filter(None, map(_family_with, foreign)))), "sans-serif"])


def make_legible(figure: Figure) -> None:
    """Use this machine's other fonts. A character that none has is written as its code, so that names still differ."""
    _use_other_fonts(figure)
    for text in _texts(figure):
        missing = {character for character in _foreign(text.get_text()) if not _family_with(character)}
        text.set_text("".join(f"[U+{ord(c):04X}]" if c in missing else c for c in text.get_text()))
