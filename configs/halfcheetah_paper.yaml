# The paper's pair, updates 20 and 30, over 1,000 steps. Its weights collapse.
format: 1
env: halfcheetah_paper
model:
  hidden_layers: 2
  hidden_units: 64
