import argparse
from importlib import import_module

NAMES = (
    "against_eager",
    "against_peers",
    "machine_limit",
    "one_signal",
    "plain_path",
    "controller",
    "auto_backend",
    "start_up",
    "scale",
    "convolution",
    "blocks",
    "encoding",
    "budget",
    "lists",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {NAMES}; all by default")
for name in parser.parse_args().names or NAMES:
    if name not in NAMES:
        parser.error(f"{name} is not one of {NAMES}")
    print(f"\n## {name}", flush=True)
    import_module(f"benchmarks.{name}").main()
