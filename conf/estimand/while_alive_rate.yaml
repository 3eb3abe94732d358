defaults: [risk, _self_]
kinds: [while_alive_rate]
