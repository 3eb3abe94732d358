_target_: torchtmle.learners.NeuralPropensity
hidden: [12]
learning_rate: 0.08
batch_size: null
max_steps: null
max_covariates: 25
seed: null
