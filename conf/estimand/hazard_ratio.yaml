defaults: [risk, _self_]
kinds: [hazard_ratio]
