defaults: [scenario, _self_]
scenario: marker_dropout
