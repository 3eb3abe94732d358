defaults: [scenario, _self_]
scenario: poor_overlap
