# SinglePath, with a tabular head and full batches.
format: 1
env: singlepath
data:
  batch_size: 2000
trainer:
  max_steps: 500
model:
  learning_rate: 0.002
