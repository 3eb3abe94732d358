defaults: [risk, _self_]
kinds: [time_in_favour]
