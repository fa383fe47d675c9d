"""python -m benchmarks [NAME...] [--rounds N]"""

import argparse
import importlib

NAMES = ["library", "commands", "cooperative", "variations", "pods", "queue", "placement", "scale", "profiler"]

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default all")
parser.add_argument("--rounds", type=int, default=5, help="how often the alternatives take turns")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark is named {', '.join(unknown)}")
for name in arguments.names or NAMES:
    print(f"\n{name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main(arguments.rounds)
