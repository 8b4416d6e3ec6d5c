# The self-tuning IISTALayer on the benchmark: one set of gains, gains for each layer, and no
# integral. For noisy signals, add --data.snr_db 40.
model:
  networks: [self_tuning_tied, self_tuning, self_tuning_no_ki]
  tune_gamma: true
  learning_rate: 0.03
data:
  # The rare densest signals set the error, so training sees more of them than the test does.
  train_density_ratio: 1.2
  baselines: quick
trainer:
  max_steps: 400
