# One of the paper's four architectures. Give it after --env.
format: 1
model:
  hidden_layers: 2
  hidden_units: 64
