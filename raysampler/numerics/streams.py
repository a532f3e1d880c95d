"""Random streams for kernels: xoshiro256++, seeded from a step's key and a block's number."""

import math

import numpy as np

from raysampler.numerics.jit import inline, kernel, lean

Stream = np.ndarray
"""Four uint64 words."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_TAIL_START = 3.6541528853610088  # the base of a 256-layer ziggurat


def _ziggurat_edges() -> np.ndarray:
    height = math.exp(-0.5 * _TAIL_START**2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    edges = [area / height, _TAIL_START]
    while len(edges) < 256:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-0.5 * edges[-1] ** 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@inline
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@lean
def reseed(rng: Stream, key: int, block: int) -> None:
    """Point `rng` at the stream of this key and block."""
    from_key, from_block = np.uint64(key), _mix(np.uint64(block) + _GOLDEN)
    for i in range(4):
        from_key += _GOLDEN
        from_block += _GOLDEN
        rng[i] = _mix(_mix(from_key) + from_block)


@kernel
def stream(key: int, block: int) -> Stream:
    """The stream of this key and block."""
    rng = np.empty(4, np.uint64)
    reseed(rng, key, block)
    return rng


@inline
def bits(rng: Stream) -> np.uint64:
    """64 random bits."""
    a, b, c, d = rng[0], rng[1], rng[2], rng[3]
    total = a + d
    c ^= a
    d ^= b
    rng[0] = a ^ d
    rng[1] = b ^ c
    rng[2] = c ^ (b << np.uint64(17))
    rng[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return ((total << np.uint64(23)) | (total >> np.uint64(41))) + a


@inline
def uniform(rng: Stream) -> float:
    """Uniform on (0, 1), never either end."""
    return (float(np.int64(bits(rng) >> np.uint64(12))) + 0.5) * 2.0**-52


@inline
def exponential(rng: Stream) -> float:
    """Exponential with mean 1."""
    return -math.log(uniform(rng))


@inline
def _ziggurat_point(rng: Stream) -> tuple[int, float]:
    word = np.int64(bits(rng))
    layer = int(word & 255)
    return layer, float(word >> 11) * 2.0**-52 * _EDGES[layer]


@lean
def _ziggurat_edge(rng: Stream, layer: int, x: float) -> float:
    while abs(x) >= _EDGES[layer + 1]:
        if layer == 0:
            while True:
                excess = exponential(rng) / _TAIL_START
                if 2 * exponential(rng) > excess * excess:
                    return math.copysign(_TAIL_START + excess, x)
        if _HEIGHTS[layer] + uniform(rng) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-0.5 * x * x):
            break
        layer, x = _ziggurat_point(rng)
    return x


@inline
def normal(rng: Stream) -> float:
    """Standard normal, by the ziggurat method."""
    layer, x = _ziggurat_point(rng)
    return x if abs(x) < _EDGES[layer + 1] else _ziggurat_edge(rng, layer, x)


@kernel
def fill_normal(key: int, block: int, out: np.ndarray) -> None:
    """Fill a contiguous array with standard normals from the stream of this key and block."""
    rng, flat = stream(key, block), out.reshape(-1)
    for i in range(flat.size):
        flat[i] = normal(rng)
