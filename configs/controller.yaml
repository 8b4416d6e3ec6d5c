# What a learned controller adds to learned gains, on codes whose non-zeros come in runs.
# Run it from the project's root, where the import paths start.
experiment: simulated
model:
  networks: [self_tuning, controlled]
  depth: 20
  all_layers: {controlled: 0.3}
  layer_args: {controlled: {controller: {reach: 1, circular: true}}}
  learning_rate: 0.03
  weight_learning_rate: 0.008
data:
  matrix: training.simulators.GAUSSIAN
  simulate: training.simulators.runs
  baselines: quick
trainer:
  max_steps: 600
