# The settings of ConformalRegressor.fit. null: fit's own choice.
epochs: null
batch_size: null
accumulate: null  # The batches whose gradients add up to one update.
lr: null
backbone_lr: null  # For pretrained layers.
weight_decay: null
precision: null  # float32, bfloat16 or float16.
validation: null  # A _target_ that returns rows to validate on, in place of a hold-out.
sample_weight: null  # A column that says how much each row counts in training.
optimizer: null  # Each of these two is a _target_ with _partial_: true.
scheduler: null
callbacks: null  # A list of _target_s.
tensorboard: null  # true for <output_dir>/tensorboard, or another folder.
progress: null  # null: a bar on a terminal, and none in a log.

# For the default network.
effort: null
width: null
members: null
text_encoder: null  # A pretrained model that embeds free-text columns, by hub name or folder.
