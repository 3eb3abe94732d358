defaults: [scenario, _self_]
scenario: registry
