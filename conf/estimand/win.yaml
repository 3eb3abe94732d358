defaults: [risk, _self_]
kinds: [win]
