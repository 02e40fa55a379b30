# The 4 x 4 Gridworld, with a tabular head.
format: 1
env: gridworld
model:
  learning_rate: 0.3
data:
  batch_size: 8192
trainer:
  max_steps: 1000
