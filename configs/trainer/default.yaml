# The arguments of ConformalRegressor.fit. null: chosen from the data.
epochs: null
batch_size: null
lr: null
progress: null  # null: a bar on a terminal, and none in a log.
