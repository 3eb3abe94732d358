defaults: [scenario, _self_]
scenario: paper_code_independent
