# Line spectra, with a loss, a metric and two rivals of the user's own.
# Run it from the project's root, where the import paths start.
experiment: simulated
model:
  networks: [self_tuning]
  depth: 20
  loss: training.lines.loss
  metrics: {missed: training.lines.missed}
  monitor: missed
data:
  matrix: training.lines.A
  simulate: training.lines.simulate
  batch_size: 32
  baselines: quick
  rivals:
    periodogram: training.lines.periodogram
    # A rival sees only y, so here MUSIC assumes the same number of lines in every signal.
    MUSIC: {function: training.lines.music, count: [6, 8, 10, 12, 14]}
trainer:
  max_steps: 300
