"""Shapes that many tests share."""

import numpy as np
import shapely

# The spec's tables, typed in from it.
AREA_BITS = {
    "disjoint": "001001111", "meet": "001011111", "contains": "111001001", "covers": "111011001",
    "inside": "100100111", "covered_by": "100110111", "equal": "100010001", "overlap": "111111111",
}  # fmt: skip
_FIRST_SIX_BITS = """
    001001 001010 001011 010010 011001 011010 011011 100010 100100 100110
    110010 110100 110110 111001 111010 111011 111100 111101 111110
"""
LINE_BITS = {f"R{number}": bits + "111" for number, bits in enumerate(_FIRST_SIX_BITS.split(), start=1)}

# Each of the 8 and the 19 relations, against this square.
SQUARE = shapely.box(0, 0, 10, 10)
AREAS = {
    "disjoint": shapely.box(12, 0, 16, 10),
    "meet": shapely.box(10, 2, 16, 8),
    "contains": shapely.box(-2, -2, 12, 12),
    "covers": shapely.box(0, -2, 12, 12),
    "inside": shapely.box(2, 2, 8, 8),
    "covered_by": shapely.box(0, 2, 8, 8),
    "equal": shapely.box(0, 0, 10, 10),
    "overlap": shapely.box(5, 5, 15, 15),
}
LINES = {
    name: shapely.from_wkt(f"LINESTRING ({path})")
    for name, path in {
        "R1": "12 0, 12 10",
        "R2": "10 2, 13 5, 10 8",
        "R3": "10 5, 14 5",
        "R4": "10 2, 10 8",
        "R5": "13 2, 10 5, 13 8",
        "R6": "10 1, 13 3, 10 5, 13 7, 10 9",
        "R7": "10 2, 10 6, 14 6",
        "R8": "0 5, 10 5",
        "R9": "2 5, 8 5",
        "R10": "0 5, 5 5",
        "R11": "0 5, 5 10, 10 5",
        "R12": "2 5, 5 10, 8 5",
        "R13": "0 5, 5 10, 8 5",
        "R14": "-2 5, 12 5",
        "R15": "0 5, 13 5, 10 8",
        "R16": "0 5, 13 5",
        "R17": "5 2, 14 5, 5 8",
        "R18": "5 5, 14 5",
        "R19": "5 2, 14 5, 10 8",
    }.items()
}


def bits_of(matrix):
    return "".join("0" if cell == "F" else "1" for cell in matrix)


def transposed(matrix):
    return "".join(matrix[column * 3 + row] for row in range(3) for column in range(3))


def array(*shapes):
    return np.array([shapely.from_wkt(shape) if isinstance(shape, str) else shape for shape in shapes])


def lattice_shapes(rng, count, size=5):
    """Valid shapes on whole coordinates, so close together that most contacts are degenerate.

    Every edge is level or upright, or diagonal in a line, so all crossings are exact as well.
    """
    makers = [_points, _lines, _lines, _cells, _cells, _box]
    return np.array([makers[rng.integers(len(makers))](rng, size) for _ in range(count)])


def _points(rng, size):
    return shapely.multipoints(np.unique(rng.integers(0, size, (rng.integers(1, 4), 2)), axis=0))


def _lines(rng, size):
    steps = np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])

    def walk():
        count = rng.integers(1, 5)
        moves = steps[rng.integers(0, 8, count)] * rng.integers(1, 4, (count, 1))
        return shapely.linestrings(np.cumsum([rng.integers(0, size, 2), *moves], axis=0))

    return shapely.multilinestrings([walk() for _ in range(rng.integers(1, 4))])


def _cells(rng, size):
    x, y = rng.integers(0, size - 1, (2, rng.integers(1, size * size)))
    return shapely.simplify(shapely.union_all(shapely.box(x, y, x + 1, y + 1)), 0)


def _box(rng, size):
    corner = rng.integers(0, size - 1, 2)
    return shapely.box(*corner, *(corner + rng.integers(1, 4, 2)))


def shaken(shapes, rng, amount):
    """Turned, carried far from the origin, and with each distinct vertex of each shape moved a little."""

    def shake(coordinates):
        distinct, index = np.unique(coordinates, axis=0, return_inverse=True)
        moved = distinct + rng.uniform(-amount, amount, distinct.shape)
        return moved[index.ravel()] @ np.array([[0.8, 0.6], [-0.6, 0.8]]) + (500_000, 5_000_000)

    return np.array([shapely.transform(shape, shake) for shape in shapes])
