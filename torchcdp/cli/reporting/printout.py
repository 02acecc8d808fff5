"""The figures of a run as text."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from torchcdp.cli.reporting.figures import Figures, by_method
from torchcdp.cli.reporting.trial import OURS, Trial

_MOST_LINES = 40


def printout(results: Figures, trial: Trial) -> str:
    """Compare the methods, and say where the model does worst and what it was given."""
    methods = by_method(results)
    sections = [_comparison(methods) + _size_note(results, trial)]
    if "targets" in results:
        lines = {
            name: with_interval(one["joint_coverage"], one["joint_coverage_interval"])
            for name, one in methods.items()
        }
        promise = "" if trial.joint else " (model.joint=true puts the guarantee on this)"
        sections.append(
            f"All of a row's targets together{promise}:\n{pd.Series(lines).to_string()}"
        )
    if "coverage_by_group" in results:
        sections.append(_groups(methods))
    if results["worst_segments"]:
        sections.append(_segments(results, 1 - trial.alpha))
    errors = [
        f"{format_size(one['median_error'])} for {name}"
        for name, one in results.get("targets", {trial.test.targets[0]: results}).items()
    ]
    facts = [
        f"Mean absolute error of the median: {', '.join(errors)}",
        *_columns(results["columns"]),
    ]
    wrapper = textwrap.TextWrapper(
        100, subsequent_indent="  ", max_lines=4, placeholder=" ... (metrics.json has all)"
    )
    sections.append("\n".join(map(wrapper.fill, facts)))
    return "\n\n".join(sections)


def format_size(value: float) -> str:
    """Four significant digits, with no exponent for amounts such as prices."""
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"


def with_interval(coverage: float, interval: Sequence[float]) -> str:
    return f"{coverage:.3f} ({interval[0]:.3f} to {interval[1]:.3f})"


def size_unit(figures: Figures) -> str:
    """What size means in these figures, as the end of the keys `mean_...` and `median_...`."""
    return "points" if "mean_points" in figures else "volume"


def _comparison(methods: dict[str, Figures]) -> str:
    lines: dict = {}
    for target in methods[OURS].get("targets", [None]):
        for name, figures in methods.items():
            one = figures if target is None else figures["targets"][target]
            unit = size_unit(one)
            line = {
                "coverage (95 % interval)": with_interval(
                    one["coverage"], one["coverage_interval"]
                ),
                f"mean {unit}": format_size(one[f"mean_{unit}"]),
                f"median {unit}": format_size(one[f"median_{unit}"]),
                "intervals": f"{one['mean_count']:.2f}",
            }
            if unit == "volume" and "mean_whole_numbers" in one:
                line["whole numbers"] = format_size(one["mean_whole_numbers"])
            if one["unbounded"]:
                line["unbounded"] = f"{one['unbounded']:.3f}"
            lines[name if target is None else (target, name)] = line
    table = pd.DataFrame(lines).T.fillna("")
    table = table[sorted(table, key=lambda column: column in ("intervals", "unbounded"))]
    return table.to_string(col_space=10, max_rows=_MOST_LINES)


def _size_note(results: Figures, trial: Trial) -> str:
    steps = sorted({step for step in trial.steps if step is not None})
    if steps == [1]:
        return "\nThe size of a set for a whole-numbered target is the count of its points."
    if steps:
        return f"\nSize in points counts the multiples of {' or '.join(f'{s:g}' for s in steps)}."
    if "mean_whole_numbers" in results:
        return "\nThe target is whole-numbered, and a single value has no volume."
    return ""


def _groups(methods: dict[str, Figures]) -> str:
    table = pd.DataFrame(
        {
            name: {
                group: with_interval(coverage, one["coverage_interval_by_group"][group])
                for group, coverage in one["coverage_by_group"].items()
            }
            for name, one in methods.items()
        }
    )
    heading = f"Coverage by group (only {OURS} is calibrated by group):"
    return f"{heading}\n{table.to_string(max_rows=_MOST_LINES)}"


def segment_name(segment: Figures, results: Figures) -> str:
    target = f" ({segment['target']})" if "targets" in results else ""
    return f"{segment['column']}: {segment['segment']}{target}"


def _segments(results: Figures, wanted: float) -> str:
    lines = [
        (
            segment_name(one, results),
            f"{one['rows']:,} rows",
            with_interval(one["coverage"], (one["low"], one["high"])),
            "below the target" if one["high"] < wanted else "within chance",
        )
        for one in results["worst_segments"]
    ]
    width = max(len(line[0]) for line in lines)
    text = "\n".join(f"{a:<{width}}  {b:>12}  {c}  {d}" for a, b, c, d in lines)
    return f"Segments with the worst coverage:\n{text}"


def _columns(types: dict[str, str]) -> list[str]:
    return [
        f"{kind.capitalize()} columns: {', '.join(n for n in types if types[n] == kind)}"
        for kind in dict.fromkeys(types.values())
    ]
