defaults:
  - common
  - table@_global_: default
  - _self_

model: ???  # A model.safetensors file.
input: ???  # A CSV, TSV or Parquet file.
output: ???  # Ends in .csv, .tsv or .parquet.
ids: []  # Columns to copy into the output.
group: null  # The group column, for a model that was calibrated by group.
alpha: null  # null: the model's own.

hydra:
  run:
    dir: .
  help:
    header: Stream a table through a saved model into prediction sets.
