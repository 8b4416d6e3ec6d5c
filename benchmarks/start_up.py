"""The time from the end of a process's imports to its first result."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import print_table

SCRIPT = """
import time, torch, torch_iista
A, y = torch.randn(250, 500), torch.randn(250)
start = time.perf_counter()
with torch.no_grad():
    torch_iista.UnrolledNet(A, torch_iista.AdaptiveIISTALayer(), backend="fused")(y)
print(time.perf_counter() - start)
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        rows = [
            [name, float(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))]
            for name in ("first, compiling", "second", "third")
        ]
    print_table(["process", "seconds, with numba's import and the factorisation"], rows)


if __name__ == "__main__":
    main()
