"""The few calls of a matplotlib Axes that the Manhattan and QQ plots make, drawn straight to a PNG.

Importing matplotlib takes longer than a small GWAS, and drawing with it would be most of a run with many traits.
"""

import io
import math
from collections.abc import Sequence
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 15, 32, 52
"""The margins. All sizes are in pixels."""
_SMALL_FONT, _LARGE_FONT = 12, 15
_TICK_LENGTH, _LEGEND_LINE, _SIDE_LABEL_WIDTH = 4, 18, 22
_MOST_STEPS = 7
"""Between ticks, on one axis."""
_DISC = [(right, below) for right in range(-2, 3) for below in range(-2, 3) if abs(right * below) < 4]
"""A point's pixels about its centre: a square of 5 without its corners."""
_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728")


def _ticks(low: float, high: float) -> list[float]:
    """The multiples of a round step (1, 2 or 5 times a power of ten) that lie in this range."""
    span = high - low
    power = 10.0 ** math.floor(math.log10(span / (_MOST_STEPS - 1)))
    step = next(power * k for k in (1, 2, 5, 10) if power * k >= span / _MOST_STEPS)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _font(size: int) -> Any:
    """matplotlib's own typeface, so that these plots look like the others. It is found without importing that."""
    from PIL import ImageFont

    package = Path(getattr(find_spec("matplotlib"), "origin", "")).parent
    typeface = package / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(typeface), size) if typeface.exists() else ImageFont.load_default(size)


class Canvas:
    def __init__(self, width: int, height: int) -> None:
        self._size = (width, height)
        self._colours = cycle(_COLOURS)
        self.lines: list[dict[str, Any]] = []
        self._bands: list[tuple[np.ndarray, np.ndarray]] = []
        self._text: dict[str, Any] = {}
        self._x_ticks: dict[float, str] | None = None

    def plot(self, x: Any, y: np.ndarray, color: str | None = None, **style: Any) -> None:
        self.lines.append({"x": x, "y": y, "colour": color or next(self._colours), **style})

    def axhline(self, y: float, color: str, **_: Any) -> None:
        self.plot(None, np.full(2, y), color)

    def fill_between(self, x: np.ndarray, low: np.ndarray, high: np.ndarray, **_: Any) -> None:
        self._bands.append((np.r_[x, x[::-1]], np.r_[low, high[::-1]]))

    def set(self, **text: Any) -> None:
        self._text |= text

    def set_title(self, title: str, **_: Any) -> None:
        self.set(title=title)

    def set_xticks(self, places: Sequence[float], labels: Sequence[str], **_: Any) -> None:
        self._x_ticks = dict(zip(places, labels, strict=True))

    def legend(self, **_: Any) -> None:
        """Labelled points are always listed."""

    def png(self) -> bytes:
        """Draw all that was plotted. Both axes start at about 0, and a line without an x spans the plot."""
        from PIL import Image, ImageDraw

        image = Image.new("RGB", self._size, "white")
        draw = ImageDraw.Draw(image)
        xs = np.concatenate([[0, 1], *(line["x"] for line in self.lines if line["x"] is not None)])
        ys = np.concatenate([[0, 1], *(line["y"] for line in self.lines), *(y for _, y in self._bands)])
        self._limits = -0.02 * xs.max(), 1.03 * xs.max(), 1.05 * ys.max()  # left, right and top, with margins

        for band in self._bands:
            draw.polygon(self._pixels(*band), "#e6e6e6")
        for line in self.lines:
            x = np.array(self._limits[:2]) if line["x"] is None else line["x"]
            if "marker" in line:
                corner, mask = self._dots(x, line["y"])
                draw.bitmap(corner, Image.fromarray(mask), line["colour"])
            else:
                draw.line(self._pixels(x, line["y"]), line["colour"])
        self._draw_axes(draw)
        self._draw_legend(draw)
        self._draw_titles(image)
        # A palette makes a third of the bytes to compress.
        with_palette = image.quantize(64, Image.Quantize.FASTOCTREE)
        out = io.BytesIO()
        with_palette.save(out, "png", compress_level=1)
        return out.getvalue()

    def _dots(self, x: np.ndarray, y: np.ndarray) -> tuple[tuple[int, int], np.ndarray]:
        """The corner of the box around the points, and a mask of that box with a disc at each."""
        across, down = self._places(x, y)
        left = int(across.min(initial=self._size[0])) - 2
        top = int(down.min(initial=self._size[1])) - 2
        mask = np.zeros((down.max(initial=top) - top + 3, across.max(initial=left) - left + 3), dtype=bool)
        for right, below in _DISC:
            mask[down - top + below, across - left + right] = True
        return (left, top), mask

    def _pixels(self, x: Any, y: Any) -> list[tuple[int, int]]:
        return list(zip(*(places.tolist() for places in self._places(x, y)), strict=True))

    def _places(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        (width, height), (low, high, top) = self._size, self._limits
        across = _LEFT + (np.asarray(x) - low) / (high - low) * (width - _LEFT - _RIGHT)
        down = height - _BOTTOM - np.asarray(y) / top * (height - _TOP - _BOTTOM)
        return np.rint(across).astype(int), np.rint(down).astype(int)

    def _draw_axes(self, draw: Any) -> None:
        """Their lines, ticks and tick labels. PIL's anchor "mm" centres a text, and "rm" aligns its right end."""
        low, high, top = self._limits
        font = _font(_SMALL_FONT)
        draw.line(self._pixels([low, low, high], [top, 0, 0]), "black")
        x_ticks = self._x_ticks or {tick: f"{tick:g}" for tick in _ticks(0, high)}
        for place, label in x_ticks.items():
            ((x, y),) = self._pixels([place], [0])
            draw.line((x, y, x, y + _TICK_LENGTH), "black")
            draw.text((x, y + _TICK_LENGTH + _SMALL_FONT), label.replace("\n", " "), "black", font, "mm")
        for tick in _ticks(0, top):
            ((x, y),) = self._pixels([low], [tick])
            draw.line((x - _TICK_LENGTH, y, x, y), "black")
            draw.text((x - 2 * _TICK_LENGTH, y), f"{tick:g}", "black", font, "rm")

    def _draw_legend(self, draw: Any) -> None:
        """In the top left corner."""
        font = _font(_SMALL_FONT)
        left, top = _LEFT + 14, _TOP + 6
        labelled = [line for line in self.lines if line.get("label")]
        for row, line in enumerate(labelled):
            draw.text((left, top + _LEGEND_LINE * row), "● " + line["label"], line["colour"], font)

    def _draw_titles(self, image: Any) -> None:
        """Of the plot and of both axes."""
        from PIL import Image, ImageDraw

        width, height = self._size
        font, draw = _font(_LARGE_FONT), ImageDraw.Draw(image)
        middle = (width + _LEFT) / 2
        draw.text((middle, _TOP // 2), self._text.get("title", ""), "black", font, "mm")
        draw.text((middle, height - 14), self._text.get("xlabel", ""), "black", font, "mm")
        # PIL cannot turn text, so the y axis's title is drawn on a strip, which is then turned.
        strip = Image.new("RGB", (height, _SIDE_LABEL_WIDTH), "white")
        centre = (height + _BOTTOM - _TOP) / 2, _SIDE_LABEL_WIDTH // 2
        ImageDraw.Draw(strip).text(centre, self._text.get("ylabel", ""), "black", font, "mm")
        image.paste(strip.rotate(90, expand=True), (6, 0))
