# Seismic traces: a few echoes of one wavelet.
# Run it from the project's root, where the import paths start.
experiment: simulated
model:
  networks: [self_tuning]
  learning_rate: 0.03
data:
  matrix: training.simulators.RICKER
  simulate: training.simulators.seismic
  baselines: quick
trainer:
  max_steps: 1500
