# The arguments of ConformalRegressor.fit. null: chosen from the data.
epochs: null
batch_size: null
lr: null
progress: true
