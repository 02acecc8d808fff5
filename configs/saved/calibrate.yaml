defaults:
  - shared
  - _self_
  - override hydra/job_logging: stdout

input: null  # A table of labelled rows that played no part in training.
data:
  _target_: null  # In place of input: a function that returns a Dataset or a DataLoader.
output: ???  # The new model file.
target: null  # null: the columns that the model was trained on.
append: false  # true: the rows join the model's earlier calibration rows.
window: null  # Keep only this many of the latest rows. The input's last row is the latest.

# null: as the model was saved.
alpha: null
k: null
objective: null
joint: null

hydra:
  help:
    template: |
      Calibrate a saved model again on new labelled rows, without training:

        torchcdp-calibrate model=out/model.safetensors input=recent.csv output=recent.safetensors

      Settings, each changed with key=value:

      $CONFIG
