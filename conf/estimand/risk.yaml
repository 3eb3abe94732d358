kinds: [risk] # with competing causes, the cumulative incidence
times: null
causes: null
points: null
probability: 0.5 # for quantile
priority: null # for win, time_in_favour and the states: the causes, the worst first
