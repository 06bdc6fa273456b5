"""Every figure of docs/benchmarks.md: ``python -m benchmarks [NAME ...]``."""

import argparse
import importlib

from benchmarks.contests import CASES

NAMES = (
    "contests",
    "catalogue",
    "real_data",
    "surprises",
    "picture",
    "errors",
    "quality",
    "paper",
    "night",
    "selfcal",
    "lines",
    "dish",
    "defaults",
    "speed",
    "convergence",
    "memory",
    "ranks",
    "parallel",
    "hosts",
    "profiles",
    "scaling",
    "large",
    "rascil",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    contests = parser.add_argument_group("contests")
    contests.add_argument("--seeds", nargs="+", type=int, default=[0], help="of the fields")
    contests.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    for name in given.names or NAMES:
        print(f"\n## {name}", flush=True)
        options = (given.seeds, given.cases) if name == "contests" else ()
        importlib.import_module(f"benchmarks.{name}").main(*options)
