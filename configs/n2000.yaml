# The densest signals are near the limit of recovery, so training sees more of them.
model:
  networks: [adaptive]
  learning_rate: 0.01
  layer_args:
    adaptive:
      omega: 0.9
      ramp: 1.1
      kappa: 0.15
      nu: 0.05
      rho: 1.75
      gamma: 2.0
      tau: 1.0
      k_i: 0.0  # the ramp does the integrator's work
      learn: [tau, mu, rho, nu, omega, ramp, kappa, gamma]
data: {n: 2000, snr_db: 40, train_density_ratio: [1.16, 1.44], steps_per_epoch: 400}
trainer: {max_steps: 400}
