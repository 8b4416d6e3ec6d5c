# The self-tuning IISTALayer: one set of gains, gains for each layer, and no integral.
model:
  networks: [self_tuning_tied, self_tuning, self_tuning_no_ki]
  tune_gamma: true
  learning_rate: 0.03
data:
  snr_db: 40
  baselines: quick
trainer:
  max_steps: 200
