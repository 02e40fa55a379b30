# The linear dynamical system, with a linear head and full batches.
format: 1
env: lds
model:
  hidden_layers: 0
  learning_rate: 0.003
data:
  batch_size: 8000
