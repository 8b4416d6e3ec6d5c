# An ill-conditioned matrix wants a damping of its own in each layer.
model: {networks: [adaptive], tied: false}
data: {condition: 50, train_density: [0.1, 0.125]}
