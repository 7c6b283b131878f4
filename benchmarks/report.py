"""Check and time inma_jax on this machine's device: ``python benchmarks/report.py``.

It writes one Markdown file, which holds the kind of device, versions, test results and times.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from measuring import machine

import inma_jax as inma

ROOT = Path(__file__).resolve().parents[1]
EXACTNESS = ("joint", "direct", "tables", "binomial", "rejection", "simulate", "sweeps", "batches")
QUICK_ROWS = ("A", "B", "C", "vmap", "Yule")


def steps(quick):
    """Each section's title, and the arguments of its Python process."""
    tests = [f"tests/simulation/test_{name}.py" for name in EXACTNESS[: 2 if quick else None]]
    sections = {
        "Exactness": ["-m", "pytest", "-q", "--tb=line", "-p", "no:cacheprovider", *tests],
        "Simulation and fitting": ["benchmarks/speed.py", *(QUICK_ROWS if quick else ())],
        "Many models": ["benchmarks/many_models.py", *(("2,000 Poisson",) if quick else ())],
        "A power study": ["benchmarks/power.py"],
    }
    return sections if quick else sections | {"Cold starts": ["benchmarks/cold.py", "--rounds=1"]}


def run(arguments):
    """Whether the step worked, and what it printed, with no path of this machine."""
    # With flags of its own, even none, the test suite leaves the compiler's optimiser on.
    environment = {"XLA_FLAGS": ""} | dict(os.environ) if "pytest" in arguments else None
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    text = done.stdout + (done.stderr[-4000:] if done.returncode else "")
    for path, name in ((sys.prefix, "<python>"), (ROOT, "."), (Path.home(), "~")):
        text = text.replace(str(path), name) if len(str(path)) > 1 else text
    return done.returncode == 0, text.strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("inma-report.md"))
    parser.add_argument("--quick", action="store_true", help="only the main checks and rows")
    options = parser.parse_args()
    try:
        report = options.out.open("x", encoding="utf-8")
    except OSError as error:
        parser.error(f"cannot create {options.out} ({error.strerror}); name another with --out")
    failed = []
    with report:
        print(f"# inma_jax {inma.__version__}\n\n{machine()}", file=report, flush=True)
        for title, arguments in steps(options.quick).items():
            print(f"{title} …", file=sys.stderr)
            start = time.monotonic()
            worked, text = run(arguments)
            failed += [] if worked else [title]
            outcome = f"{'Done' if worked else '**Failed**'} in {time.monotonic() - start:.0f} s."
            print(f"\n## {title}\n\n{outcome}\n\n```text\n{text}\n```", file=report, flush=True)
    print(f"Wrote {options.out}.", *(f"Failed: {title}." for title in failed), file=sys.stderr)
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
