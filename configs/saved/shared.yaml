# What torchcdp-predict and torchcdp-calibrate share.
model: ???  # A model.safetensors file.
net: null  # For a network of your own: the config.yaml of its run.
group: null  # The column of groups, for calibration by group.
check_shift: null  # false: no warning of rows unlike those seen. null: as the model was saved.
device: auto

# How the input is written, as in data/table.yaml.
missing: []
coerce: []
decimal: null
day_first: null
sheet: null
encoding: null
separator: null
header_line: null

hydra:
  output_subdir: null
  run:
    dir: .
