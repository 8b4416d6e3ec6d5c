# The rare densest signals set the noiseless error, so training sees more of them.
model: {networks: [adaptive]}
data: {train_density: [0.1, 0.125], validation_size: 5000}
