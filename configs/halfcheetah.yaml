# HalfCheetah: PPO update 21 acts, and update 22 is evaluated, over 40 steps.
format: 1
env: halfcheetah
model:
  hidden_layers: 2
  hidden_units: 64
