"""Solve CVXPY models whose data are exact only to rounding, and count the verdicts against Clarabel's and SCS's.

    python scripts/check_cvxpy.py [--count 1000] [--form lmi]

The exit code is 1 if any verdict is against their common one, or if fewer than 98 % of the models are solved.
"""

import argparse
import sys
from collections import Counter

from rounded_models import judged
from threadpoolctl import threadpool_limits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--form", choices=("auto", "primal", "lmi"), default="auto")
    options, counts = parser.parse_args(), Counter()
    with threadpool_limits(1):
        for seed in range(options.first, options.first + options.count):
            verdict, details = judged(seed, form=options.form)
            counts[verdict] += 1
            if verdict in ("undecided", "FALSE"):
                print(verdict, details, file=sys.stderr)
    print(", ".join(f"{counts[name]} {name}" for name in ("right", "alone", "undecided", "FALSE")))
    sys.exit(counts["FALSE"] > 0 or counts["right"] + counts["alone"] < 0.98 * options.count)


if __name__ == "__main__":
    main()
