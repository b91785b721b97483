"""Make every kind of request of three real gateways while everything around them fails, and judge them."""

import argparse
import sys

from twisted.trial.unittest import SkipTest

from tests.soak.campaign import SHORTEST, run
from tests.soak.judge import problems
from tests.soak.report import table
from tests.soak.routes import ROUTES

LONGEST = 1_000_000


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument(
        "--transfers", "--retrievals", type=int, default=10_000, metavar="N", help="default: 10000"
    )
    parser.add_argument(
        "--without-xds", action="store_true", help="leave out the routes whose registry needs ../shared"
    )
    arguments = parser.parse_args()
    if not SHORTEST <= arguments.transfers <= LONGEST:
        parser.error(f"--transfers must be from {SHORTEST}, which has every kind of fault, to {LONGEST}")
    if not 0 <= arguments.seed < 2**64:
        parser.error("--seed must be from 0 to 2**64 - 1")
    routes = tuple(route for route in ROUTES if route.front != "xds" or not arguments.without_xds)
    print(f"seed {arguments.seed}, {arguments.transfers} transfers", flush=True)
    try:
        ledger = run(arguments.seed, arguments.transfers, routes)
    except SkipTest as absent:
        sys.exit(str(absent))
    found = problems(ledger)
    print(table(ledger, found))
    sys.exit(1 if found else 0)


if __name__ == "__main__":
    main()
