"""The Grafana dashboard's source. `python -m dashboards` writes gfs-stream.json."""
