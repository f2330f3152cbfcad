"""GeoDa's format for neighbours (.gal)."""

from staqr.io.maps.bayesx import Lines
from staqr.terms.graph import Graph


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
