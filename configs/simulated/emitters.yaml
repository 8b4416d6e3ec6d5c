# Non-negative points of light, seen through a blur.
# Run it from the project's root, where the import paths start.
experiment: simulated
model:
  networks: [self_tuning]
  learning_rate: 0.03
data:
  matrix: training.simulators.BLUR
  simulate: training.simulators.emitters
  baselines: quick
trainer:
  max_steps: 1500
