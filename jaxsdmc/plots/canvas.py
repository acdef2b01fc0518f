"""Figures to draw on. This is the one place that imports matplotlib."""

import io
from collections.abc import Callable
from importlib import import_module
from typing import Any

Axes = Any
"""A `matplotlib.axes.Axes`."""

_SIZE = (6.4, 4.0)
_FORMATS = (".png", ".svg", ".pdf")


def _matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'jaxsdmc[plot]'") from error


def panels(count: int) -> list[Axes]:
    """A new figure, with up to three axes in a row."""
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    size = _SIZE if count == 1 else (3.6 * columns, 2.8 * rows)
    figure = _matplotlib("pyplot").figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def labelled(ax: Axes | None, x: str, y: str) -> Axes:
    """The given axes or new ones, with labels, a light grid and no top or right spine."""
    ax = panels(1)[0] if ax is None else ax
    ax.set(xlabel=x, ylabel=y, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    return ax


def check_format(suffix: str) -> None:
    """Raise if `picture` would fail for a file with this extension."""
    if suffix.lower() not in _FORMATS:
        raise ValueError(f"the name must end in {' or '.join(_FORMATS)}")
    _matplotlib("figure")


def picture(draw: Callable[..., Axes], title: str, suffix: str) -> bytes:
    """The content of a file that shows `draw(ax=...)`. It needs no display."""
    figure = _matplotlib("figure").Figure(figsize=_SIZE, layout="constrained")
    draw(ax=figure.add_subplot()).set_title(title, parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format=suffix.lower().removeprefix("."), dpi=150)
    return content.getvalue()
