"""``python -m pyomo_tvint compile`` fills the cache of machine code."""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from .runtime.cache import CANNOT_KEEP, can_keep
from .runtime.compiled import lesser
from .runtime.signatures import compile_line, listed
from .runtime.threads import cores

_MOST_PROCESSES = 8  # each takes 400 MB, and compiles again what the kernels of the others call


def main() -> None:
    parser = argparse.ArgumentParser("python -m pyomo_tvint")
    parser.add_subparsers(required=True, dest="command").add_parser(
        "compile", help="compile every kernel, for an image or a shared installation"
    )
    parser.parse_args()
    if not can_keep(lesser):
        sys.exit(CANNOT_KEEP)
    lines, spawn = listed(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores(), _MOST_PROCESSES), spawn) as pool:
        compiled = pool.map(compile_line, lines, chunksize=4)  # neighbours share what they call
        count = sum(1 for _ in tqdm(compiled, "compiling", len(lines), leave=False, disable=None))
    print(f"All {count} kernels are compiled.")


if __name__ == "__main__":
    main()
