_target_: torchcdp.cli.datasets.from_table
path: ???  # A CSV, TSV or Parquet file.
target: ???
ids: []  # Copied into predictions.csv, and not used as features.
drop: []  # Not used as features.
text: []  # Categories, whatever their cells look like.
group: null  # Coverage then holds within each value of this column.

# How the file is written. null: detect it.
encoding: null
separator: null  # One character, or tab.
header_line: null
decimal: null  # point or comma.
day_first: null
missing: []  # Further words that mark a missing cell.
