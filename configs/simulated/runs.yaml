# Codes whose non-zeros come in runs, through a Gaussian matrix.
# Run it from the project's root, where the import paths start.
experiment: simulated
model:
  networks: [self_tuning]
  learning_rate: 0.03
data:
  matrix: training.simulators.GAUSSIAN
  simulate: training.simulators.runs
  baselines: quick
trainer:
  max_steps: 1500
