defaults:
  - /columns@_here_
  - _self_

scenario: ??? # a built-in name, or module:attribute
n: 1000
seed: 0
