# The wider the matrix, the more of the Onsager term moves from nu to omega.
model:
  networks: [adaptive]
  learning_rate: 0.015
  layer_args:
    adaptive:
      omega: 0.55
      ramp: 0.9
      kappa: 0.25
      nu: 0.2
      rho: 1.4
      gamma: 4.0
      tau: 1.0
      k_i: 0.0  # the ramp does the integrator's work
      learn: [tau, mu, rho, nu, omega, ramp, kappa, gamma]
data: {n: 1000, snr_db: 40, train_density_ratio: [1.0, 1.2], steps_per_epoch: 400}
trainer: {max_steps: 400}
