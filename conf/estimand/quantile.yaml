defaults: [risk, _self_]
kinds: [quantile]
