defaults: [risk, _self_]
kinds: [state_probability]
