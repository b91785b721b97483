"""Seeded inputs for property tests."""


def pieces(generator, data, longest=40):
    """`data` cut at random places."""
    position = 0
    while position < len(data):
        size = generator.randint(1, longest)
        yield data[position : position + size]
        position += size


def mutated(generator, data, words=()):
    """`data` with a few bytes changed, dropped or added; `words` are what may be added."""
    result = bytearray(data)
    for _ in range(generator.randint(1, 4)):
        at = generator.randrange(len(result) + 1)
        added = generator.choice([b"", generator.randbytes(1), *words])
        result[at : at + generator.randint(0, 3)] = added
    return bytes(result)
