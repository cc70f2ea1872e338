"""Everything that is sent to a device. Each command stands beside its undoing.

`actuator` hears of readings and decisions, and passes them to one module for each control:

    on_demand   `now`: sample or sleep
    scheduled   `ahead`: when to report next
    standing    `interval` and `change`: a period or a threshold

`requests` says the same in a family's own words, through a driver in `devices/commands/`, and
`deliveries` follows whether the device has taken it. `ledger` records who has been told what.

`directory` knows which device a node is and how it is steered, from its `description`, `sparing`
and `silence`. `advice` logs what cannot be steered as the user asked.

`release` undoes it all with no daemon running, and waits for `confirmations`.
"""
