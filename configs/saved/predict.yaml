# In a folder of its own, since beside the group model/ Hydra would take model= for a choice in it.
defaults:
  - shared
  - _self_
  - override hydra/job_logging: stdout

input: ???  # A table.
output: ???  # Ends in .csv, .tsv or .parquet.
ids: []  # Columns to copy into the output.
alpha: null  # One, or several as [0.2,0.05]. null: the model's own.

hydra:
  help:
    template: |
      Stream a table through a saved model into prediction sets:

        torchcdp-predict model=out/model.safetensors input=new.csv output=sets.csv

      Settings, each changed with key=value:

      $CONFIG
