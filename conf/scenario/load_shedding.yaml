# The collapse, averted by undervoltage relays at buses 5 and 8 (1041 and 1044).
defaults:
  - collapse
  - _self_

shedding:
  - {bus: 5, below: 0.93, mw: 50, delay: 6, blocks: 3}
  - {bus: 8, below: 0.95, mw: 100, delay: 9, blocks: 3}
