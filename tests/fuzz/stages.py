"""The two stages of fuzzing one target. Each runs in a process of its own, so that a crash ends no other.

Exploring mutates inputs under atheris, and keeps in the corpus those that reach new code. Amplifying then
measures the cost of that corpus, and of larger forms of it, without the weight of instrumentation.
"""

import os
import random
import sys
import time
import traceback
from importlib import import_module
from pathlib import Path

from tests.support.generate import WORDS, tokens, varied

_RSS_MEGABYTES = 2048
_HUNG_SECONDS = 120  # by the wall clock, for native code that no signal handler interrupts


def _fail(case, folder):
    from tests.fuzz.cases import save

    traceback.print_exc()
    save(case, folder / "failures")
    sys.stderr.flush()
    os._exit(1)


def _dictionary(seeds):
    words = {*WORDS, *(token for seed in seeds for token in tokens(seed) if 2 < len(token) < 64)}
    return "".join('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in sorted(words))


def explore(module, name, folder, seconds, seed):
    import atheris

    with atheris.instrument_imports(include=["xcwado"]):  # so nothing above may import the product
        target = getattr(import_module(module), name)
    from tests.fuzz.cases import Input, save

    def try_input(data):
        try:
            Input(data).check(target)
        except Exception:  # noqa: BLE001 - whatever is not a refusal is a finding
            _fail(Input(data), folder)

    def mutate(data, most, number):
        if number % 4:
            return atheris.Mutate(data, most)
        return varied(random.Random(number), data)[:most]

    for data in target.seeds:
        save(Input(data), folder / "corpus")
    (folder / "words").write_text(_dictionary(target.seeds))
    options = {
        "max_total_time": seconds,
        "seed": seed,
        "max_len": max(4096, 2 * max(map(len, target.seeds))),
        "dict": folder / "words",
        "timeout": _HUNG_SECONDS,
        "rss_limit_mb": _RSS_MEGABYTES,
        "artifact_prefix": f"{folder / 'failures'}/",
    }
    flags = [f"-{option}={value}" for option, value in options.items()]
    atheris.Setup([sys.argv[0], *flags, str(folder / "corpus")], try_input, custom_mutator=mutate)
    atheris.Fuzz()


def amplify(module, name, folder, seconds, seed):
    from tests.fuzz.cases import Input, random_growth

    target, generator = getattr(import_module(module), name), random.Random(seed)
    corpus = [path.read_bytes() for path in sorted((folder / "corpus").iterdir())]

    def check(case):
        running = folder / "failures" / f"running{case.suffix}"  # it stays there if the process dies
        running.write_bytes(bytes(case))
        try:
            case.check_fully(target)
        except Exception:  # noqa: BLE001 - whatever is not a refusal is a finding
            running.unlink()
            _fail(case, folder)
        running.unlink()

    for data in corpus:
        check(Input(data))
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        # Most of a corpus is refused early, so the seeds get half of the tries.
        check(random_growth(generator, target, generator.choice((target.seeds, corpus))))
        print("amplified", flush=True)  # the campaign counts these lines


if __name__ == "__main__":
    stage, module, name, folder, seconds, seed = sys.argv[1:]
    {"explore": explore, "amplify": amplify}[stage](module, name, Path(folder), int(seconds), int(seed))
