"""Runs benchmarks on all cores, and writes their tables into the manual.

All of them take under an hour on two cores; --thorough takes more seeds, and about three hours.
Every finished case is stored under outputs/benchmarks. So the same command continues after an
interruption, as long as the code is the same.
"""

import argparse
import hashlib
import importlib
import math
import os
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import local_torch as lt

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def options_of(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--list", action="store_true", help="say what each one measures")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--thorough", action="store_true", help="take more seeds")
    size.add_argument("--tiny", action="store_true", help="only check that they run")
    size.add_argument("--seeds", type=int, help="how many; the manual is then left as it is")
    parser.add_argument("--first-seed", type=int, default=0, help="choose defaults from 1000 up")
    parser.add_argument("--records", type=Path, help="the folder with the files of records.py")
    return parser.parse_args(arguments)


def fingerprint() -> str:
    """Of all that a figure depends on."""
    files = [*Path(lt.__file__).parent.rglob("*.py"), *(ROOT / "conf").rglob("*.yaml")]
    contents = (path.read_bytes() for path in sorted([*files, *HERE.rglob("*.py")]))
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]


def all_benchmarks() -> dict[str, Any]:
    for path in sorted(HERE.glob("*.py")):
        if re.search(r"^@benchmark\(", path.read_text(), re.MULTILINE):
            importlib.import_module(path.stem)
    return importlib.import_module("measuring").BENCHMARKS


def figure_of(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "never" if math.isinf(value) else format(value, ".0f" if value >= 1000 else ".3g")


def table_of(rows: list[dict[str, Any]]) -> str:
    lines = []
    for key in dict.fromkeys(key for row in rows for key in row):
        head, *cells = key.replace("_", " "), *(figure_of(row.get(key)) for row in rows)
        width = max(map(len, [head, *cells]))
        lines.append([cell.ljust(width) for cell in [head, "-" * width, *cells]])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*lines, strict=True))


def write_table(pages: list[Path], name: str, text: str) -> None:
    """Replaces the table above the line that begins "Benchmark `name`", and that line."""
    pattern = re.compile(rf"(?:^\|.*\n)+\nBenchmark `{name}`.*", re.MULTILINE)
    for page in pages:
        if pattern.search(old := page.read_text()):
            page.write_text(pattern.sub(lambda _: text, old))


def measure(name: str, benchmark: Any, options: argparse.Namespace) -> bool:
    """Whether it could run."""
    usual = benchmark.thorough_seeds if options.thorough else benchmark.seeds
    count, began = options.seeds or (1 if options.tiny else usual), time.monotonic()
    try:
        rows = benchmark.measure(range(options.first_seed, options.first_seed + count))
    except (ModuleNotFoundError, sys.modules["measuring"].Unavailable) as error:
        print(f"Benchmark `{name}` cannot run: {error}\n", flush=True)
        return False
    seeds = f", {count} seeds" * (count > 1)
    text = f"{table_of(rows)}\n\nBenchmark `{name}`{seeds}, version {lt.__version__}."
    print(f"{text} It took {time.monotonic() - began:.0f} s.\n", flush=True)
    if not (options.tiny or options.seeds or options.first_seed):
        write_table(sorted((ROOT / "docs").glob("*.md")), name, text)
    return True


def main(arguments: list[str]) -> int:
    options = options_of(arguments)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        store = scratch if options.tiny else ROOT / "outputs" / "benchmarks" / fingerprint()
        os.environ.update(BENCHMARK_STORE=str(store), BENCHMARK_TINY="1" * options.tiny)
        os.environ.update(BENCHMARK_RECORDS=str(options.records or ""), PYTHONWARNINGS="ignore")
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        known = all_benchmarks()
        if unknown := [name for name in options.names if name not in known]:
            sys.exit(f"there is no benchmark {unknown[0]}; choose from {', '.join(known)}")
        chosen = {name: known[name] for name in options.names or known}
        if options.list:
            for name, benchmark in chosen.items():
                print(f"{name:20}{benchmark.measure.__doc__.splitlines()[0]}")
            return 0
        began = time.monotonic()
        ran = sum(measure(*entry, options) for entry in chosen.items())
        print(
            f"{ran} of {len(chosen)} benchmarks ran, in {(time.monotonic() - began) / 60:.1f} min."
        )
        return ran < len(chosen)


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1:])))
