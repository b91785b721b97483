"""Fuzz the parsers, guided by coverage, and check that their cost is in proportion to their input."""

import argparse
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from tests.fuzz import campaign, cases
from tests.fuzz.targets import every_target


def positive(text):
    if not 0 < int(text) < 2**31:
        raise ValueError(text)
    return int(text)


def _parser():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="default: all")
    parser.add_argument("--list", action="store_true", help="name the targets")
    parser.add_argument("--seconds", type=positive, default=60, metavar="N", help="for each; default: 60")
    parser.add_argument("--jobs", type=positive, default=1, metavar="N", help="targets at once; default: 1")
    parser.add_argument("--seed", type=positive, metavar="N", help="default: a random one")
    parser.add_argument("--folder", type=Path, default=Path(".fuzz"), help="for its files; default: .fuzz")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="try a saved input on one target")
    return parser


def _fuzz(targets, arguments):
    seed = arguments.seed or random.randrange(1, 2**31)
    print(f"seed {seed}, {arguments.seconds} s for each of {len(targets)} targets", flush=True)

    def run(target):
        result = campaign.run(target, arguments.folder, arguments.seconds, seed)
        print(result.failure or f"{result.name} ok", flush=True)
        return result

    with ThreadPoolExecutor(arguments.jobs) as pool:
        results = list(pool.map(run, targets))
    print(f"\n{campaign.table(results)}")
    return 1 if any(result.failure for result in results) else 0


def main():
    parser, known = _parser(), every_target()
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.targets if name not in known]:
        parser.error(f"there is no target {unknown[0]!r}; --list names them")
    targets = [known[name] for name in dict.fromkeys(arguments.targets or known)]
    if arguments.list:
        print("\n".join(target.name for target in targets))
    elif arguments.replay:
        if len(targets) != 1 or not arguments.replay.is_file():
            parser.error("--replay needs one target, and a file that exists")
        cases.load(arguments.replay).check_fully(targets[0])
        print("it passes")
    elif find_spec("atheris") is None:
        parser.error("atheris is not installed; `make fuzz` installs it")
    else:
        sys.exit(_fuzz(targets, arguments))


if __name__ == "__main__":
    main()
