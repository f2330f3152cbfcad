"""Random variates inside kernels.

Handing a NumPy ``Generator`` to a kernel costs more than a whole sweep of a small model
(``benchmarks/kernels.py``). Kernels take a *stream* instead: the four words of an SFC64
generator, which they advance exactly as NumPy would.
"""

import math

import numpy as np

from staqr.numerics.jit import Array, helper, kernel

Word = np.uint64


class Random(np.random.Generator):
    """A NumPy generator that also carries an independent ``stream`` for kernels."""

    def __init__(self, words: Array) -> None:
        bits = np.random.SFC64(0)
        bits.state = {**bits.state, "state": {"state": words[:4].copy()}}
        super().__init__(bits)
        self.stream = words[4:].copy()

    @classmethod
    def seeded(cls, seed: int, *key: int) -> "Random":
        """Start the generator that belongs to ``key``, independent of those of other keys."""
        children = np.random.SeedSequence(seed, spawn_key=key).spawn(2)
        states = [np.random.SFC64(child).state["state"]["state"] for child in children]
        return cls(np.concatenate(states))

    def drop_spare(self) -> None:
        """Discard the half word that a draw of small integers leaves, which ``words`` lacks."""
        if (state := self.bit_generator.state)["has_uint32"]:
            self.bit_generator.state = {**state, "has_uint32": 0}

    def words(self) -> Array:
        """Return the eight words from which the constructor continues the sequence."""
        return np.concatenate([self.bit_generator.state["state"]["state"], self.stream])


def centred(noise: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """Take out the mean over the draws, unless there is just one, and keep the variance."""
    count = noise.size // max((means := noise.mean(axis=axis, keepdims=True)).size, 1)
    if count > 1:
        noise -= means
        noise *= math.sqrt(count / (count - 1))
    return noise


def _ziggurat_edges() -> Array:
    """Right edges of 256 layers of equal area under exp(-x^2 / 2) (Marsaglia and Tsang)."""
    tail = 3.6541528853610088
    height = math.exp(-tail * tail / 2)
    area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / height, tail]
    while len(edges) < 256:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@helper
def _step(a: Word, b: Word, c: Word, counter: Word) -> tuple[Word, Word, Word, Word, Word]:
    """Return SFC64's next output and its next state."""
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return (
        word,
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + word,
        counter + np.uint64(1),
    )


@helper
def next_word(stream: Array) -> Word:
    """Advance the stream and return 64 random bits."""
    word, stream[0], stream[1], stream[2], stream[3] = _step(
        stream[0], stream[1], stream[2], stream[3]
    )
    return word


@helper
def _fraction(word: np.uint64) -> float:
    """Map the top 52 bits into the open interval (0, 1)."""
    return (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52


@helper
def uniform(stream: Array) -> float:
    """Draw from the uniform distribution on (0, 1), never at an end."""
    return _fraction(next_word(stream))


@helper
def _finish_normal(stream: Array, layer: int, x: float) -> float:
    """Handle the 1% of ziggurat proposals that fall outside a layer's inner rectangle."""
    while abs(x) >= _EDGES[layer + 1]:
        if layer == 0:
            while True:
                excess = -math.log(uniform(stream)) / _EDGES[1]
                if -2.0 * math.log(uniform(stream)) > excess * excess:
                    return math.copysign(_EDGES[1] + excess, x)
        height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * x * x):
            break
        word = next_word(stream)
        layer = np.int64(word & np.uint64(255))  # type: ignore[assignment]
        x = (2.0 * _fraction(word) - 1.0) * _EDGES[layer]
    return x


@helper
def normal(stream: Array) -> float:
    """Draw from the standard normal distribution, never exactly zero."""
    word = next_word(stream)
    layer = np.int64(word & np.uint64(255))
    x: float = (2.0 * _fraction(word) - 1.0) * _EDGES[layer]
    return x if abs(x) < _EDGES[layer + 1] else _finish_normal(stream, layer, x)  # type: ignore[arg-type]


@kernel
def fill_normal(stream: Array, out: Array) -> None:
    """Fill ``out`` as ``normal`` would, keeping the stream in registers between the rare misses."""
    a, b, c, counter = stream[0], stream[1], stream[2], stream[3]
    for i in range(out.size):
        word, a, b, c, counter = _step(a, b, c, counter)
        layer = np.int64(word & np.uint64(255))
        x = (2.0 * _fraction(word) - 1.0) * _EDGES[layer]
        if abs(x) >= _EDGES[layer + 1]:
            stream[0], stream[1], stream[2], stream[3] = a, b, c, counter
            x = _finish_normal(stream, layer, x)  # type: ignore[arg-type]
            a, b, c, counter = stream[0], stream[1], stream[2], stream[3]
        out[i] = x
    stream[0], stream[1], stream[2], stream[3] = a, b, c, counter


@kernel
def fill_uniform(stream: Array, out: Array) -> None:
    """Fill ``out`` as ``uniform`` would."""
    a, b, c, counter = stream[0], stream[1], stream[2], stream[3]
    for i in range(out.size):
        word, a, b, c, counter = _step(a, b, c, counter)
        out[i] = _fraction(word)
    stream[0], stream[1], stream[2], stream[3] = a, b, c, counter
