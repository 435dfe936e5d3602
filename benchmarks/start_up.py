"""The README's first model against a one-line model under NUTS, each from a new process to its draws."""

import re
import subprocess
import sys
import time
from pathlib import Path

README = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
PROGRAMS = {
    "README": re.findall(r"```python\n(.*?)\nprint", README, re.DOTALL)[0],
    "NUTS": "import pymc as pm\nwith pm.Model():\n    pm.Normal('x')\n    pm.sample(random_seed=1)",
}


def seconds(program):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    return time.perf_counter() - start


turns = [[seconds(program) for program in PROGRAMS.values()] for _ in range(3)]  # the first fills the caches
for name, times in zip(PROGRAMS, zip(*turns)):
    print(f"{name}: {min(times):.2f} s")
