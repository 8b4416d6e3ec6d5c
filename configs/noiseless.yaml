# The rare densest signals set the error without noise, so training sees more of them.
model:
  networks: [adaptive]
  learning_rate: 0.01
  layer_args:
    adaptive:
      omega: 0.0
      ramp: 0.6
      kappa: 0.5
      nu: 0.55
      rho: 1.0
      gamma: 0.0001
      tau: 1.0
      k_i: 0.0  # the ramp does the integrator's work
      learn: [tau, mu, rho, nu, omega, ramp, kappa]
data: {train_density_ratio: [1.1, 1.25], batch_size: 192, validation_size: 4000,
       steps_per_epoch: 400}
trainer: {max_steps: 400}
