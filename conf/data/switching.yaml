defaults: [scenario, _self_]
scenario: switching
