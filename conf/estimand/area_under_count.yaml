defaults: [risk, _self_]
kinds: [area_under_count]
