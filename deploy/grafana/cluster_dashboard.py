"""The Grafana dashboard of a cluster. To change it, edit this and run:

python deploy/grafana/cluster_dashboard.py > deploy/grafana/dashboards/cluster.json
"""

from dashboard import chart, figure, rate
from grafana_foundation_sdk.builders.dashboard import Dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder

LAG = "pfstream_partition_lag_seconds"
HELD = f'{LAG}{{role="worker"}}'

PANELS = [
    figure("Workers", "none", 'count(pfstream_cluster_active{role="worker"})'),
    figure("Active bridges", "none", 'sum(pfstream_cluster_active{role="bridge"})'),
    figure("Bridges, with standbys", "none", 'count(pfstream_cluster_active{role="bridge"})'),
    figure("Gaps left by retention", "none", "sum(pfstream_stream_gaps_total)"),
    chart("Lag of each partition", "s", f"max by (partition) ({LAG})", "{{partition}}"),
    chart("Partitions held", "none", f"count by (instance) ({HELD})", "{{instance}}"),
    rate("Samples accepted", "samples_accepted", "instance"),
    chart("Assets", "none", "pfstream_assets > 0", "{{instance}}", 8),
    chart("JetStream reachable", "bool_yes_no", "pfstream_store_writable", "{{instance}}", 8),
]


def build() -> str:
    board = Dashboard("pfstream cluster").uid("pfstream-cluster").refresh("15s").time("now-1h", "now")
    for number, built in enumerate(PANELS, 1):
        board.with_panel(built.id(number))
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build())


if __name__ == "__main__":
    print(build())
