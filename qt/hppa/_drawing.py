"""Draws figures as text and as SVG, with the higher addresses on top."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from qt.hppa._figures import Figure

_LABEL, _CONTENT = 27, 35  # the widths of the columns, in characters
_CHARACTER, _LINE, _MARGIN = 7.25, 18, 16  # in pixels
_COLOURS = {"marker": "#dbe7f5", "arguments": "#fbeccb", "registers": "#dcefd9", "filler": "#eee"}


def _caption(name: str, size: int) -> str:
    return f"{name}, {size} bytes"


def text(figure: Figure) -> str:
    width = _LABEL + _CONTENT + 5
    lines = [f"{figure.title}; offsets from {figure.sp:#x}"]
    for name, rows in figure.frames.items():
        caption = _caption(name, sum(row.size for row in rows))
        lines.append(f"     +{f'- {caption} ':-<{width}}+")
        lines += [f"{r.offset:4} | {r.label:{_LABEL}} | {r.content:{_CONTENT}} |" for r in rows]
    return "\n".join([*lines, f"     +{'':-<{width}}+"])


def _add(parent: Element, tag: str, content: str | None = None, **attributes: object) -> Element:
    values = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
    element = SubElement(parent, tag, values)
    element.text = content
    return element


def _panel(parent: Element, figure: Figure) -> int:
    """Draws a figure at the origin, and returns its height."""
    left, width = round(5 * _CHARACTER), round((_LABEL + _CONTENT + 3) * _CHARACTER)
    _add(parent, "text", f"{figure.title}; offsets from {figure.sp:#x}", y=12, font_weight="bold")
    y = _LINE
    for name, rows in figure.frames.items():
        caption = _caption(name, sum(row.size for row in rows))
        _add(parent, "text", caption, x=left, y=y + 14, font_style="italic")
        for row in rows:
            y += _LINE
            fill = _COLOURS[row.area]
            _add(parent, "rect", x=left, y=y, width=width, height=_LINE, fill=fill, stroke="#889")
            _add(parent, "text", str(row.offset), x=left - 4, y=y + 13, text_anchor="end")
            _add(parent, "text", row.label, x=left + 6, y=y + 13)
            _add(parent, "text", row.content, x=left + round((_LABEL + 2) * _CHARACTER), y=y + 13)
        y += _LINE
    return y


def svg(figures: list[Figure], title: str) -> str:
    """A picture with the figures two abreast."""
    column = round((_LABEL + _CONTENT + 8) * _CHARACTER) + _MARGIN
    root = Element("svg", xmlns="http://www.w3.org/2000/svg")
    _add(root, "title", title)
    background = _add(root, "rect", fill="white")
    y = _MARGIN
    for first in range(0, len(figures), 2):
        heights = []
        for number, figure in enumerate(figures[first : first + 2]):
            place = f"translate({_MARGIN + number * column} {y})"
            group = _add(root, "g", transform=place, font_family="monospace", font_size=12)
            heights.append(_panel(group, figure))
        y += max(heights) + _MARGIN
    size = {"width": str(_MARGIN + 2 * column), "height": str(y)}
    background.attrib |= size
    root.attrib |= size | {"viewBox": f"0 0 {size['width']} {y}"}
    indent(root, "")
    return tostring(root, encoding="unicode") + "\n"
