# Hopper: PPO update 20 acts, and update 21 is evaluated, over 200 steps.
format: 1
env: hopper
model:
  hidden_layers: 2
  hidden_units: 64
