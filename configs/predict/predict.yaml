# In a folder of its own, since beside the group model/ Hydra would take model= for a choice in it.
defaults:
  - _self_
  - override hydra/job_logging: stdout

model: ???  # A model.safetensors file.
input: ???  # A CSV, TSV or Parquet file.
output: ???  # Ends in .csv, .tsv or .parquet.
ids: []  # Columns to copy into the output.
group: null  # The group column, for a model that was calibrated by group.
alpha: null  # null: the model's own.
device: auto

# How the input is written, as in data/table.yaml.
missing: []
decimal: null
day_first: null
encoding: null
separator: null
header_line: null

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      Stream a table through a saved model into prediction sets:

        torchcdp-predict model=out/model.safetensors input=new.csv output=sets.csv

      Settings, each changed with key=value:

      $CONFIG
