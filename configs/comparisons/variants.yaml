# The network `integral` of configs/integral.yaml, changed in one way at a time. Give that file first.
sweep:
  model.layer_args.integral:
    - {whiten: false, gamma: null}
    - {two_sided: false}
    - {constrained: false}
    - {constrained: false, k_i: 0.0, learn: [alpha, tau, lambda0, gamma]}
    - {mu: 0.1}
    - {mu: 0.1, k_i: 0.0, learn: [alpha, tau, lambda0, gamma, mu]}
    - {mu: 0.1, leak: 0.18}
    - {mu: 0.1, leak: 0.18, constrained: false}
model: {networks: [integral]}
data: {test_size: 10000, baselines: []}
