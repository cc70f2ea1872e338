"""Everything that is sent to a device. Each command stands beside its undoing.

actuator    hears of readings and decisions, and passes them to
  on_demand   `now`: sample or sleep
  scheduled   `ahead`: when to report next
  standing    `interval` and `change`: a period or a threshold
  requests    the same in a family's own words, through a driver in `devices/commands/`
directory   which device a node is, and how it is steered: see `sparing` and `silence`
advice      what the log says of devices that cannot be steered as asked
ledger      who has been told what
release     undoes it all, with no daemon
"""
