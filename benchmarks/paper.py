"""Reproduce the paper's experiments: print Markdown tables and write the figures.

    python benchmarks/paper.py                  # everything
    python benchmarks/paper.py --only labels    # no network is trained

The Romano table's quantile forest needs the `bench` extra.
"""

import argparse
from pathlib import Path

import paper_labels
import paper_tables


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=["labels", "tables"])
    parser.add_argument("--repetitions", type=int, default=100, help="of a label-only experiment")
    parser.add_argument("--seeds", type=int, default=10, help="of a table; one fit each")
    parser.add_argument("--output", type=Path, default=Path("outputs/paper"), help="for figures")
    args = parser.parse_args()
    if min(args.repetitions, args.seeds) < 2:
        parser.error("--repetitions and --seeds must be at least 2, to give a standard error")
    args.output.mkdir(parents=True, exist_ok=True)
    if args.only != "tables":
        paper_labels.run(args.repetitions, args.output)
    if args.only != "labels":
        paper_tables.run(args.seeds, args.output)
    print(f"\nFigures are in {args.output}")


if __name__ == "__main__":
    main()
