"""What the Bellman DP gains over HiGHS on the same subproblems, as the grid gets finer.

Grid sizes may be given on the command line.
"""

import sys

from lotka_volterra import build

from pyomo_tvint import compare

if __name__ == "__main__":
    print(f"{'cells':>6}{'subproblems':>13}{'agree':>7}{'DP (s)':>10}{'HiGHS (s)':>11}{'ratio':>8}")
    for cells in map(int, sys.argv[1:] or (64, 256, 1024)):
        report = compare(build(cells), refine=False, polish=False, max_iter=8)
        print(
            f"{cells:>6}{len(report.subproblems):>13}{report.agree!s:>7}"
            f"{report.dp_time:>10.4f}{report.milp_time:>11.2f}{report.speedup:>8.0f}"
        )
