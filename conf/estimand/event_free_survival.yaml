defaults: [risk, _self_]
kinds: [event_free_survival]
