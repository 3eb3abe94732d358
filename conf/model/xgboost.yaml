_target_: torchtmle.learners.BoostedPropensity
n_estimators: 100
max_depth: 2
learning_rate: 0.1
min_child_weight: 5.0
gamma: 6.0
