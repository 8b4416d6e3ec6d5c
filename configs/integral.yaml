# IISTALayer, two-sided and whitened: one set of gains, gains for each layer, and no integral.
model:
  networks: [integral_tied, integral, integral_no_ki]
  learning_rate: 0.06
data:
  # The rare densest signals set the error, so training sees more of them than the test does.
  train_density_ratio: 1.1
trainer:
  max_steps: 800
