defaults: [risk, _self_]
kinds: [average_hazard]
