"""The text formats of maps: BayesX's boundaries (.bnd) and neighbours (.gra), and GeoDa's .gal."""

import math
import re
from collections.abc import Iterator
from typing import Any

from staqr.errors import StaqrError
from staqr.terms.graph import Graph

_HEADER = re.compile(r"""(?:"([^"]*)"|'([^']*)')\s*[,;\s]\s*(\d{1,9})""")
_REGION = re.compile(r'("[^"]*"|\S+)((?:\s+[0-9]{1,9})+)')
_IS_IN = re.compile(r"""is\.in\s*[,;\s]\s*["']?(.*?)["']?""")


class Lines:
    """The lines of a file that are not blank, with errors that say where they arose."""

    def __init__(self, text: str, name: str) -> None:
        numbered = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
        self._lines = [(number, line) for number, line in numbered if line][::-1]
        self._name, self._number, self._last = name, 0, ""

    def __len__(self) -> int:
        return len(self._lines)

    def peek(self) -> str:
        """Return the next line without taking it; empty at the end."""
        return self._lines[-1][1] if self._lines else ""

    def take(self, expected: str) -> str:
        """Return the next line."""
        if not self._lines:
            raise StaqrError(f"{self._name} ends where {expected} should follow. Is it cut short?")
        self._number, self._last = self._lines.pop()
        return self._last

    def whole_numbers(self, expected: str, count: int) -> list[int]:
        """Take a line that starts with ``count`` whole numbers."""
        fields = self.take(expected).split()
        if len(fields) < count or not all(re.fullmatch(r"[0-9]{1,9}", f) for f in fields[:count]):
            raise self.error(expected)
        return [int(field) for field in fields[:count]]

    def finish(self, size: int) -> None:
        """Check that nothing follows the last region."""
        if self:
            self.take("more")
            raise self.error(f"the end of the file after {size} regions")

    def error(self, expected: str) -> StaqrError:
        """Complain of the line that was taken last."""
        return StaqrError(
            f"{self._name}, line {self._number}: expected {expected}, found {self._last[:40]!r}."
        )


def read_bnd(text: str, name: str) -> tuple[list[str], list[Any]]:
    """Return labels and polygons. A label repeats for each part of a region.

    ``is.in`` says that a polygon lies within another region; it is cut out of that region.
    """
    import shapely

    lines = Lines(text, name)
    polygons: list[Any] = []
    labels, hosts = [], []
    while lines:
        header = _HEADER.fullmatch(lines.take("a region"))
        if not header:
            raise lines.error('a quoted label and a number of points, such as "1214",21')
        labels.append((header[1] or header[2] or "").strip())
        if inside := _IS_IN.fullmatch(lines.peek()):
            lines.take("is.in")
            hosts.append((len(polygons), inside[1].strip()))
        if int(header[3]) < 3:
            raise lines.error("a polygon of at least 3 points")
        polygons.append(shapely.Polygon(list(_points(lines, int(header[3])))))
    for place, host in hosts:
        if host not in labels:
            raise StaqrError(f"{name}: {labels[place]} is.in {host}, which is not in the file.")
        enclave = repaired(polygons[place])
        for k in (k for k, label in enumerate(labels) if label == host and k != place):
            if not enclave.covers(outer := repaired(polygons[k])):
                polygons[k] = outer.difference(enclave)
    return labels, polygons


def repaired(polygons: Any) -> Any:
    """Make polygons valid, dropping the spikes and slivers that have no area."""
    import shapely

    return shapely.make_valid(polygons, method="structure", keep_collapsed=False)


def _points(lines: Lines, count: int) -> Iterator[tuple[float, float]]:
    expected = "a point, such as 4469391.5,5340427"
    for _ in range(count):
        fields = re.split(r"\s*[,;]\s*|\s+", lines.take(expected))
        try:
            x, y = map(float, fields)
        except ValueError:
            raise lines.error(expected) from None
        if not math.hypot(x, y) < 1e100:
            raise lines.error(expected)
        yield x, y


def read_gra(text: str, name: str) -> Graph:
    """Read the number of regions, then each one's label, count and neighbours' positions.

    These have a line each, and positions count from zero; weights that follow them are not used.
    Or they share a line, and then R2BayesX counts positions from one.
    """
    if len(fields := text.split()) > 1 and "\n" not in text.strip():
        text = _a_line_each(fields)
    lines = Lines(text, name)
    (size,) = lines.whole_numbers("the number of regions", 1)
    compact = len(lines) < 2 * size and _REGION.fullmatch(lines.peek())
    regions = [(_in_one_line if compact else _in_three_lines)(lines, size) for _ in range(size)]
    lines.finish(size)
    labels = [region for region, _ in regions]
    if len(set(labels)) < size:
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise StaqrError(f"{name} lists region {repeated} more than once.")
    first = 0
    if compact:
        # The first region that has neighbours is also the first that is anybody's neighbour.
        listed = {position for _, row in regions for position in row}
        linked = [place for place, (_, row) in enumerate(regions) if row]
        first = int(min(listed, default=0) != min(linked, default=0))
        if listed and (min(listed) < first or max(listed) >= size + first):
            raise StaqrError(f"{name} must count its neighbours from 1 to {size}, or from 0.")
    neighbours = {label: [labels[k - first] for k in row] for label, row in regions}
    return Graph.from_neighbours(neighbours)


def _in_three_lines(lines: Lines, size: int) -> tuple[str, list[int]]:
    label = lines.take("a region's label").strip('"')
    (count,) = lines.whole_numbers(f"the number of neighbours of {label}", 1)
    expected = f"{count} positions from 0 to {size - 1}"
    positions = lines.whole_numbers(expected, count) if count else []
    if max(positions, default=0) >= size:
        raise lines.error(expected)
    return label, positions


def _in_one_line(lines: Lines, size: int) -> tuple[str, list[int]]:
    expected = f"a label, a count and so many positions up to {size}"
    region = _REGION.fullmatch(lines.take(expected))
    count, *positions = map(int, region[2].split()) if region else [-1]
    if not region or count != len(positions) or max(positions, default=0) > size:
        raise lines.error(expected)
    return region[1].strip('"'), positions


def _a_line_each(fields: list[str]) -> str:
    """Break a file that has no line ends into its regions."""
    lines, at = fields[:1], 1
    while at < len(fields):
        count = "".join(fields[at + 1 : at + 2])
        end = at + 2 + (int(count) if re.fullmatch("[0-9]{1,9}", count) else 0)
        lines.append(" ".join(fields[at:end]))
        at = end
    return "\n".join(lines)


def read_gal(text: str, name: str) -> Graph:
    """Read a header, then for each region its label and count, and a line of its neighbours.

    The header is the number of regions, alone or as ``0 number file column``.
    """
    lines, neighbours = Lines(text, name), dict[str, list[str]]()
    size = lines.whole_numbers("the number of regions", 1 + (len(lines.peek().split()) > 1))[-1]
    for _ in range(size):
        fields = lines.take(expected := "a new region's label and its count of neighbours").split()
        if len(fields) != 2 or not fields[1].isdecimal() or fields[0] in neighbours:
            raise lines.error(expected)
        count, expected = int(fields[1][:9]), f"{fields[1]} neighbours of {fields[0]}"
        neighbours[fields[0]] = lines.take(expected).split() if count else []
        if len(neighbours[fields[0]]) != count:
            raise lines.error(expected)
    lines.finish(size)
    return Graph.from_neighbours(neighbours)
