# The default experiment in 100 steps.
model:
  # With its optional gains, the adaptive layer starts so near its best that a short run is enough.
  layer_args:
    adaptive: {omega: 0.0, ramp: 0.6, kappa: 0.5, nu: 0.55, tau: 1.0, rho: 1.0, k_i: 0.02,
               alpha: 0.9, gamma: 0.002}
  learning_rate: {adaptive: 0.015}
data:
  # The rare densest signals set the error, so training sees more of them than the test does.
  train_density_ratio: [1.2, 1.45]
  steps_per_epoch: 25
trainer:
  max_steps: 100
