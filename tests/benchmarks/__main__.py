"""Run the benchmarks: python -m tests.benchmarks [NAME ...]. Nothing else should be running.

Each prints a Markdown table for docs/reference/performance.md. Compare times only within one run.
"""

import sys

from tests.benchmarks import declared, likely, peers, planning, plans, restricted, solvers, targets, volumes

BENCHMARKS = {
    **targets.BENCHMARKS,
    **likely.BENCHMARKS,
    **declared.BENCHMARKS,
    **volumes.BENCHMARKS,
    **planning.BENCHMARKS,
    **plans.BENCHMARKS,
    **restricted.BENCHMARKS,
    **solvers.BENCHMARKS,
    "peers": peers.compare,
}

if __name__ == "__main__":
    if {"-h", "--help"} & set(sys.argv):
        sys.exit(f"{__doc__}\nThe names are {', '.join(BENCHMARKS)}.")
    for name in sys.argv[1:] or BENCHMARKS:
        name, _, argument = name.partition("=")
        if name not in BENCHMARKS:
            sys.exit(f"Unknown benchmark {name!r}. Choose from {', '.join(BENCHMARKS)}.")
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name](*(argument.split(",") if argument else ()))
