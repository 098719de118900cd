"""Where a head ends does not depend on how it arrives."""

import random

from coopmsr_gateway._protocol.errors import S3Error
from coopmsr_gateway._protocol.framing import Framing

LINES = [b"a: b\r\n"] * 200 + [b"\r\n", b"\n", b"a\n", b"a\rb\r\n", b"x" * 8191 + b"\r\n"]


def passed(pieces):
    framing = Framing()
    try:
        return b"".join(map(framing.let_through, pieces))
    except S3Error as error:
        return str(error)


def test_a_head_in_one_piece_fares_as_one_in_many():
    rng = random.Random(0)
    for _ in range(300):
        lines = rng.choices(LINES, k=rng.choice([0, 1, 5, 127, 128, 129, 130]))
        data = b"\r\n" * rng.choice([0, 0, 2]) + b"".join(lines) + b"\r\nbody\r\n\r\n"
        in_threes = [data[at : at + 3] for at in range(0, len(data), 3)]
        assert passed([data]) == passed([data[:3], data[3:]]) == passed(in_threes)
