defaults:
  - /columns@_here_
  - _self_

path: ???
sheet: null
encoding: null
delimiter: null
decimal: null
header_row: null
object: null
keep_case: false
