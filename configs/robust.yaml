# One network for any sparsity and noise. This loss keeps noisy signals from drowning clean ones.
model:
  networks: [adaptive]
  loss: mean_log_nmse
  learning_rate: 0.015
  layer_args:
    adaptive:
      omega: 0.0
      ramp: 0.6
      kappa: 0.5
      nu: 0.55
      rho: 1.0
      gamma: 0.3
      tau: 1.0
      k_i: 0.0  # the ramp does the integrator's work
      learn: [tau, mu, rho, nu, omega, ramp, kappa, gamma]
data: {density: [0.02, 0.16], snr_db: [15, 80]}
trainer: {max_steps: 800}
