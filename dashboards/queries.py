"""Pieces of PromQL that follow the dashboard's variables."""

import re

# A variable's value is a `literal` label, which the daemon has escaped.
NETWORK, NODE = 'network="${network:raw}"', 'node="${node:raw}"'
# With a lone quantity the variable is empty, and so matches series without the label.
_QUANTITY = 'quantity="${quantity:raw}"'
_OF_A_QUANTITY = re.compile(
    r"gfs_(\w+_mse|\w+_error|threshold|samples|new_nodes|refits_total|models_adopted_total"
    r"|value_states|node_(estimate|std|reading|value_state))"
)


def gauge(name: str, *matchers: str, by: str = "") -> str:
    """Aggregated, so that a line carries on when the daemon comes back at another address."""
    return f"max{by and f' by ({by}) '}({series(name, *matchers)})"


def series(name: str, *matchers: str) -> str:
    quantity = [_QUANTITY] if _OF_A_QUANTITY.fullmatch(name) else []
    return f"{name}{{{', '.join([NETWORK, *quantity, *matchers])}}}"


def recent(name: str) -> str:
    return f"{series(name)}[$__rate_interval]"


def smoothed(name: str) -> str:
    return f"avg(avg_over_time({recent(name)}))"


def rate(name: str) -> str:
    return f"sum(rate({recent(name)}))"


def the_error() -> str:
    """The daemon's one estimate. A run with no target and no learning may have only a tick's."""
    aims = f"{series('gfs_target_error')} or {series('gfs_warming_up')}"
    of_a_tick = f"sqrt({smoothed('gfs_estimated_mse')}) unless on () ({aims})"
    return f"{gauge('gfs_recent_error')} or ({of_a_tick})"


def quantiles(name: str) -> dict[str, str]:
    buckets = f"sum by (le) (rate({recent(name + '_bucket')}))"
    return {f"p{rank}": f"histogram_quantile({rank / 100}, {buckets})" for rank in (50, 90, 99)}


def placed(name: str) -> str:
    places = gauge("gfs_node_info", by="node, latitude, longitude")
    return f"{places} * on (node) group_left () {gauge(name, by='node')}"
