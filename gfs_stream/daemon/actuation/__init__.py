"""Everything that is sent to a device. Each command stands beside its undoing.

`actuator` hears of readings and decisions, and passes them to one module for each control:

    on_demand   `now`: sample or sleep
    scheduled   `ahead`: when to report next
    standing    `interval` and `change`: a period or a threshold

`requests` says the same in a family's own words, through its driver. `advice` logs what cannot be
steered as the user asked. `release` undoes it all with no daemon running.
"""
