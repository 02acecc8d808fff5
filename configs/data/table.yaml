defaults:
  - /table@_here_: default
  - _self_

_target_: torchcdp.cli.datasets.from_table
path: ???  # A CSV, TSV or Parquet file.
target: ???
ids: []  # Copied into predictions.csv, and not used as features.
drop: []  # Not used as features.
text: []  # Categories, whatever their cells look like.
group: null  # Coverage then holds within each value of this column.
