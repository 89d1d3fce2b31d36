"""Users' text in a figure: drawn as typed, whatever characters it holds."""

from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.terminal import printable

_FAMILY = "DejaVu Sans"  # comes with Matplotlib


def set_dose_label(label: Text, outcome: Outcome) -> None:
    kind = outcome.model_label or "dose"
    set_label(label, f"{kind[:1].upper()}{kind[1:]}{' (Gy)' if kind == 'dose' else ', in Gy'}", 90)


def set_label(label: Text, text: str, longest: int = 48) -> None:
    """A character that no installed font has is shown as its escape, so names stay distinct."""
    text = "".join(
        char if _family_with(char) else char.encode("unicode_escape").decode()
        for char in printable(text)
    )
    if len(text) > longest:  # names, and goals, tend to differ at their ends
        text = f"{text[: longest // 2 - 1]}…{text[-longest // 2 :]}"
    families = dict.fromkeys([_FAMILY, *filter(None, map(_family_with, text))])
    label.set(text=text, fontfamily=list(families), parse_math=False, usetex=False)


@cache
def _family_with(char: str) -> str | None:
    if ord(char) in _characters(_FAMILY):
        return _FAMILY
    regular = {
        font.name
        for font in font_manager.fontManager.ttflist
        # "Last Resort" claims every character, and draws a placeholder for each.
        if (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name
    }
    return next((family for family in sorted(regular) if ord(char) in _characters(family)), None)


@cache
def _characters(family: str) -> frozenset[int]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed or damaged since Matplotlib listed it
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
