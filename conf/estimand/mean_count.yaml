defaults: [risk, _self_]
kinds: [mean_count]
