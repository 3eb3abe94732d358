defaults: [scenario, _self_]
scenario: null_effect
